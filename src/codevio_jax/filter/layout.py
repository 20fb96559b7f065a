"""Where each block lies in the error state and its covariance."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

ORIENTATION, POSITION, VELOCITY = slice(0, 3), slice(3, 6), slice(6, 9)
GYRO_BIAS, ACCEL_BIAS, ACCEL_SCALE = slice(9, 12), slice(12, 15), slice(15, 16)
POSE, MOTION, NAVIGATION = slice(0, 6), slice(0, 9), slice(0, 16)
ACCEL_PROBES, GYRO_PROBES = slice(16, 32), slice(32, 40)
PROBES, PROPAGATED = slice(16, 40), slice(0, 40)
"""The probes are random projections of the IMU's noise: see `probes.py`."""
EXTRINSIC_ROTATION, EXTRINSIC_POSITION = slice(40, 43), slice(43, 46)
TIME_OFFSET, CLOCK_DRIFT, CLOCK = slice(46, 47), slice(47, 48), slice(46, 48)
RIG = slice(0, 48)
"""All that the camera's pose at an image depends on."""
INTRINSICS, PINHOLE, REFINED_DISTORTION, READOUT = slice(0, -1), slice(0, 4), slice(4, 6), -1
"""Within the lens's block."""
OF_GYRO, OF_ACCEL = 0, 1
"""Within a pair of figures on the IMU's two sensors."""
CODE, LOG_SCALE = slice(0, -1), -1
"""Within a keyframe's block."""


@dataclass(frozen=True)
class Block:
    """`count` slots of `width` error states each."""

    start: int
    count: int
    width: int

    @property
    def stop(self) -> int:
        return self.start + self.count * self.width

    @property
    def all(self) -> slice:
        return slice(self.start, self.stop)

    def of(self, vector: Array) -> Array:
        """This block's part of a whole error state, one row per slot."""
        return vector[self.all].reshape(self.count, self.width)

    def offset(self, slot: Array) -> Array:
        return self.start + self.width * slot

    def indices(self, slots: Array) -> Array:
        """(..., width) positions of the slots' error states."""
        return self.offset(slots)[..., None] + lax.broadcasted_iota(slots.dtype, (*slots.shape, self.width), slots.ndim)

    def spread(self, jacobian: Array, slot: Array) -> Array:
        """A Jacobian (..., width) with respect to one slot, as one with respect to the whole block."""
        slot = slot.reshape(slot.shape + (1,) * (jacobian.ndim + 1 - slot.ndim))
        slots = lax.broadcasted_iota(slot.dtype, (*jacobian.shape[:-1], self.count, 1), jacobian.ndim - 1)
        spread = jnp.where(slots == slot, jacobian[..., None, :], 0.0)
        return spread.reshape(*jacobian.shape[:-1], self.count * self.width)


@dataclass(frozen=True)
class Layout:
    """The blocks after `RIG`, ordered so that each kind of measurement touches one run of columns."""

    lens: Block
    clones: Block
    landmarks: Block
    codes: Block

    @classmethod
    def of_sizes(cls, lens_size: int, clones: int, landmarks: int, codes: int, code_width: int) -> "Layout":
        blocks: list[Block] = []
        for count, width in ((1, lens_size), (clones, 6), (landmarks, 3), (codes, code_width)):
            blocks.append(Block(blocks[-1].stop if blocks else RIG.stop, count, width))
        return cls(*blocks)

    @property
    def size(self) -> int:
        return self.codes.stop

    @property
    def feature_columns(self) -> slice:
        return slice(self.lens.start, self.clones.stop)

    @property
    def landmark_columns(self) -> slice:
        return slice(self.lens.start, self.landmarks.stop)

    @property
    def depth_columns(self) -> slice:
        return slice(self.lens.start, self.codes.stop)

    def join(self, columns: slice, **jacobians: Array) -> Array:
        """One Jacobian over `columns` from those of the named blocks, zero for the others."""
        rows = next(iter(jacobians.values())).shape[:-1]
        blocks = {name: block for name, block in vars(self).items() if columns.start <= block.start < columns.stop}
        parts = [jacobians.get(name, jnp.zeros((*rows, b.count * b.width))) for name, b in blocks.items()]
        return jnp.concatenate(parts, axis=-1)

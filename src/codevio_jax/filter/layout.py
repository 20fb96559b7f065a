"""Where each block lies in the error state and its covariance."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from codevio_jax.geometry.lenses import AnyArray
from codevio_jax.models import rig

ORIENTATION, POSITION, VELOCITY = slice(0, 3), slice(3, 6), slice(6, 9)
GYRO_BIAS, ACCEL_BIAS, ACCEL_SCALE = slice(9, 12), slice(12, 15), slice(15, 16)
POSE, TRANSLATION, MOTION, NAVIGATION = slice(0, 6), slice(3, 9), slice(0, 9), slice(0, 16)
TIME_OFFSET, CLOCK_DRIFT, CLOCK = slice(16, 17), slice(17, 18), slice(16, 18)
GYRO_GAIN = slice(18, 27)
FAST_GAIN = 27
"""See `fast_band.py`."""
SLOW_GYRO_NOISE, SLOW_ACCEL_NOISE, OPEN_ACCEL_NOISE, NOISE = slice(28, 31), slice(31, 34), slice(37, 43), slice(28, 43)
"""See `noise_states.py`. Between the second and the third lies the first stage of the accelerometer's low-pass."""
PROPAGATED = slice(0, 43)
INTRINSICS, PINHOLE, REFINED_DISTORTION, READOUT = rig.INTRINSICS, rig.PINHOLE, rig.REFINED_DISTORTION, rig.READOUT
"""Within a lens's block."""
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

    def of(self, vector: AnyArray) -> AnyArray:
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
    """The blocks after `PROPAGATED`, ordered so that each kind of measurement touches one run of columns."""

    accel_noise: Block
    own: Block
    """The states of users' own measurements."""
    extrinsics: Block
    lenses: Block
    optics: Block
    """How far camera 0's lens had moved at each clone: see `moving_optics.py`."""
    clones: Block
    landmarks: Block
    codes: Block

    @classmethod
    def of_sizes(
        cls, *, own: int, cameras: int, lens: int, clones: int, landmarks: int, codes: int, code_width: int
    ) -> "Layout":
        shapes = (
            (clones, 3),
            (1, own),
            (cameras, 6),
            (cameras, lens),
            (clones, 3),
            (clones, 6),
            (landmarks, 3),
            (codes, code_width),
        )
        blocks: list[Block] = []
        for count, width in shapes:
            blocks.append(Block(blocks[-1].stop if blocks else PROPAGATED.stop, count, width))
        return cls(*blocks)

    @property
    def lens(self) -> Block:
        """The first camera's."""
        return Block(self.lenses.start, 1, self.lenses.width)

    @property
    def all(self) -> slice:
        return slice(0, self.size)

    @property
    def size(self) -> int:
        return self.codes.stop

    @property
    def accel_noise_columns(self) -> slice:
        return slice(OPEN_ACCEL_NOISE.start, self.accel_noise.stop)

    @property
    def feature_columns(self) -> slice:
        return slice(self.extrinsics.start, self.clones.stop)

    @property
    def landmark_columns(self) -> slice:
        return slice(self.extrinsics.start, self.landmarks.stop)

    @property
    def depth_columns(self) -> slice:
        return slice(self.extrinsics.start, self.codes.stop)

    def join(self, columns: slice, **jacobians: Array) -> Array:
        """One Jacobian over `columns` from those of the named blocks, zero for the others."""
        rows = next(iter(jacobians.values())).shape[:-1]
        blocks = {
            name: block
            for name, block in vars(self).items()
            if columns.start <= block.start <= block.stop <= columns.stop
        }
        parts = [jacobians.get(name, jnp.zeros((*rows, b.count * b.width))) for name, b in blocks.items()]
        before = jnp.zeros((*rows, max(PROPAGATED.stop - columns.start, 0)))
        return jnp.concatenate([before, *parts], axis=-1)

"""Where each block lies in the error state and its covariance."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

ORIENTATION, POSITION, VELOCITY = slice(0, 3), slice(3, 6), slice(6, 9)
GYRO_BIAS, ACCEL_BIAS, ACCEL_SCALE = slice(9, 12), slice(12, 15), slice(15, 16)
POSE, TRANSLATION, MOTION, NAVIGATION = slice(0, 6), slice(3, 9), slice(0, 9), slice(0, 16)
EXTRINSIC_ROTATION, EXTRINSIC_POSITION = slice(16, 19), slice(19, 22)
TIME_OFFSET, CLOCK_DRIFT, CLOCK = slice(22, 23), slice(23, 24), slice(22, 24)
RIG = slice(0, 24)
"""All that the camera's pose at an image depends on."""
GYRO_GAIN = slice(24, 33)
FAST_GAIN = 33
"""See `fast_band.py`."""
SLOW_GYRO_NOISE, SLOW_ACCEL_NOISE, OPEN_ACCEL_NOISE, NOISE = slice(34, 37), slice(37, 40), slice(43, 49), slice(34, 49)
"""See `noise_states.py`. Between the second and the third lies the first stage of the accelerometer's low-pass."""
PROPAGATED = slice(0, 49)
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
    """The blocks after `PROPAGATED`, ordered so that each kind of measurement touches one run of columns."""

    accel_noise: Block
    lens: Block
    clones: Block
    landmarks: Block
    codes: Block

    @classmethod
    def of_sizes(cls, lens_size: int, clones: int, landmarks: int, codes: int, code_width: int) -> "Layout":
        blocks: list[Block] = []
        for count, width in ((clones, 3), (1, lens_size), (clones, 6), (landmarks, 3), (codes, code_width)):
            blocks.append(Block(blocks[-1].stop if blocks else PROPAGATED.stop, count, width))
        return cls(*blocks)

    @property
    def size(self) -> int:
        return self.codes.stop

    @property
    def accel_noise_columns(self) -> slice:
        return slice(OPEN_ACCEL_NOISE.start, self.accel_noise.stop)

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

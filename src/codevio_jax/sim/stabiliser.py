"""An optical stabiliser: the lens moves against quick pitch and yaw, so the view is not fixed to the IMU."""

import numpy as np
from scipy.spatial.transform import Rotation

from codevio_jax.sim.motion import Motion

_RECENTRING_S = 0.08  # the lens drifts back with this time constant, so it lets pass what is slower than 2 Hz
_REACH_RAD = np.radians(1.0)
_STEP_S = 0.01
_AGES_S = np.arange(_STEP_S / 2, 5 * _RECENTRING_S, _STEP_S)


def body_from_steadied(motion: Motion, imu_from_camera: np.ndarray, time_s: np.ndarray, share: float) -> np.ndarray:
    """(..., 4, 4): the steadied view's pose in the camera's own frame. A shift of the lens is taken for a turn."""
    past_s = (np.reshape(time_s, (-1, 1)) - _AGES_S).clip(0)
    rates_in_camera = motion.angular_rate(past_s) @ imu_from_camera[:3, :3]
    shake_rad = _STEP_S * np.exp(-_AGES_S / _RECENTRING_S) @ rates_in_camera
    shake_rad[:, 2] = 0.0  # no lens undoes a roll
    poses = np.tile(np.eye(4), (len(shake_rad), 1, 1))
    poses[:, :3, :3] = Rotation.from_rotvec(-_REACH_RAD * np.tanh(share * shake_rad / _REACH_RAD)).as_matrix()
    return poses.reshape(*np.shape(time_s), 4, 4)

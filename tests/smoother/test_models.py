import jax
import numpy as np

from codevio_jax.filter import ImuInterval, Navigation
from codevio_jax.smoother import models


def test_the_added_variance_of_unknown_readings_is_not_among_the_noises_that_are_fitted():
    zero = np.zeros(3)
    start = Navigation(np.eye(3), zero, zero, zero, zero, np.float64(0))
    readings = np.zeros((24, 3))
    densities = np.concatenate([np.zeros(4), np.full(6, 0.01), np.repeat([0.0, 2.0], 3)])
    interval = ImuInterval(np.float64(0.25), gyro=readings, accel=readings, noise=densities)
    stacked = jax.tree.map(lambda leaf: np.asarray(leaf)[None], (start, interval))
    _, of_accel, of_rest = models.motions(*stacked, np.zeros((3, 3))).noises[0, :, 6, 6]
    np.testing.assert_allclose([of_accel, of_rest], [0.01**2 * 0.25, 2.0**2 * 0.25])

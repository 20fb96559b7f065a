"""`vmap` of `estimator.run` gives what `Odometry` gives, one setting at a time."""

from dataclasses import replace

import cv2
import numpy as np
import pytest
from examples.programs import example
from test_readme import run_example

from codevio_jax import Config, Odometry, Status, open_recording
from codevio_jax.pipeline import estimates_by_image
from codevio_jax.runtime.stopwatch import Stopwatch
from codevio_jax.sim import Sensors, write_recording

RECORDING = "codevio-demo/recording"


@pytest.fixture(scope="module")
def swept(tmp_path_factory):
    """The clocks are so far apart that the run is rewound, and the filter begins twice."""
    folder = tmp_path_factory.mktemp("sweep")
    write_recording(folder / RECORDING, seconds=4.5, sensors=Sensors(time_offset_s=0.06))
    return folder, example("sweep_setting").main(folder / RECORDING, out=folder / "sweep.png")


def test_the_sweep_is_plotted(swept):
    folder, results = swept
    assert cv2.imread(str(folder / "sweep.png")).std() > 10
    assert np.abs(np.diff(results.position[:, -1], axis=0)).max(axis=1).min() > 1e-4


@pytest.mark.parametrize("row", [0, 2])
def test_each_setting_gives_the_poses_of_a_live_run(swept, row):
    folder, results = swept
    recording, config = open_recording(folder / RECORDING), Config()
    config = replace(config, filter=replace(config.filter, sigma_px=example("sweep_setting").SIGMAS_PX[row]))
    odometry = Odometry(recording.calibration, config)
    live = [one for some in estimates_by_image(odometry, recording.samples(), Stopwatch()) for one in some]
    live = [one for one in live + odometry.finish() if one.status != Status.FINISHED]
    assert live[-1].time_ns - live[-1].image_time_ns > 50e6
    np.testing.assert_allclose(
        results.time_s[row, -len(live) :], [one.time_ns / 1e9 for one in live], atol=1e-6, rtol=0
    )
    np.testing.assert_allclose(results.position[row, -len(live) :], [one.pose[:3, 3] for one in live], atol=2e-3)
    np.testing.assert_allclose(results.rotation[row, -len(live) :], [one.pose[:3, :3] for one in live], atol=2e-3)


def test_the_readme_s_sweep(swept, monkeypatch):
    folder, results = swept
    monkeypatch.chdir(folder)
    np.testing.assert_array_equal(run_example("jax.vmap(")["results"].position, results.position)

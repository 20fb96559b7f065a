"""--accel-axes and --gyro-axes."""

import numpy as np
import pytest
import tyro
from recordings.made_up import content_of, write_asl

from codevio_jax.cli._recording_options import RecordingOptions
from codevio_jax.errors import InputError
from codevio_jax.recordings import open_recording
from codevio_jax.recordings.samples.axes import Axes


@pytest.mark.parametrize(
    "flags",
    [
        ["--accel-axes=-x,-y,-z", "--gyro-axes=-y,z,x"],
        ["--accel-axes=-X, -Y, -Z", "--gyro-axes=-y +z +x"],
    ],
)
def test_each_true_axis_is_taken_from_the_named_column(tmp_path, content, flags):
    gx, gy, gz, ax, ay, az = content.imu.T
    write_asl(tmp_path, content.changed(imu=np.column_stack([gz, -gx, gy, -ax, -ay, -az])))
    recording = tyro.cli(RecordingOptions, args=[str(tmp_path), *flags]).open()
    assert np.array_equal(content_of(recording).imu, content.imu)


@pytest.mark.parametrize(("text", "cause"), [("x,y", "not three"), ("x,y,w", "not three"), ("x,-x,z", "leaves out y")])
def test_axes_that_make_no_sense_are_refused(folder, text, cause):
    with pytest.raises(InputError, match=f"--gyro-axes.*{cause}"):
        open_recording(folder, gyro_axes=text)


def test_two_corrections_make_one():
    first, later = Axes.parse("-y,z,x", ""), Axes.parse("z,-x,-y", "")
    stored = np.array([[1.0, 2.0, 3.0]])
    assert np.array_equal(first.then(later).applied(stored), later.applied(first.applied(stored)))

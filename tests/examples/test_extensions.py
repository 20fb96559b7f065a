"""Users' own fits, measurements and decoders, none of which touches the package."""

import numpy as np
import pytest
from examples.programs import FOLDER, example, unoptimised

from codevio_jax.sim import write_recording


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    folder = tmp_path_factory.mktemp("extensions") / "flight"
    write_recording(folder, seconds=5.0)
    return folder


def test_every_example_is_in_the_guide_and_is_run():
    guide = (FOLDER.parent / "docs/estimator.md").read_text("utf-8")
    tests = "".join(path.read_text("utf-8") for path in (FOLDER.parent / "tests/examples").glob("test_*.py"))
    names = [path.stem for path in FOLDER.glob("*.py")]
    assert names and [name for name in names if f"{name}.py" not in guide or f'example("{name}")' not in tests] == []


def test_the_likelihood_finds_the_pixel_noise_and_the_focal_length():
    noise, focal = unoptimised(example("fit_noise_and_lens")).main(seconds=5.0, steps=14)
    assert noise == pytest.approx(1, abs=0.1) and focal == pytest.approx(1, abs=0.005)


def test_fixes_from_a_frame_of_unknown_heading_place_a_drive_in_it(data):
    assert np.median(unoptimised(example("position_fixes")).main(data / "kitti_second_drive", draws=3)) < 1.5


def test_a_wheel_gives_the_speed(data):
    alone_m_s, aided_m_s = example("wheel_speed").main(data / "kitti_second_drive")
    assert aided_m_s < 0.7 * alone_m_s


def test_the_filter_updates_the_code_of_another_decoder(recording):
    at_zero_code, updated = example("own_decoder").main(recording)
    assert updated < 0.7 * at_zero_code

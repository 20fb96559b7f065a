import io
from functools import cache

import numpy as np
import pytest
from places.hallway import Hall

from codevio_jax import InputError
from codevio_jax.places.atlas import Atlas
from codevio_jax.places.map_file import map_file, read_map


@cache
def content():
    atlas = Atlas()
    Hall().walk(atlas, range(6))
    atlas.finish()
    return map_file(list(atlas.stored().values()))


def changed(**changes):
    arrays = dict(np.load(io.BytesIO(content())))
    for name, change in changes.items():
        arrays[name] = change(arrays[name])
    file = io.BytesIO()
    np.savez(file, **{name: array for name, array in arrays.items() if array is not None})
    return file.getvalue()


def test_a_map_is_read_as_it_was_written(tmp_path):
    (tmp_path / "places.npz").write_bytes(content())
    assert len(read_map(tmp_path)) > 2 and map_file(read_map(tmp_path)) == content()


@pytest.mark.parametrize(
    ("spoiled", "cause"),
    [
        (lambda: b"", "damaged"),
        (lambda: content()[:-100], "damaged"),
        (lambda: content()[:5000] + bytes(64) + content()[5064:], "damaged"),
        (lambda: changed(bearings=lambda array: None), "no bearings"),
        (lambda: changed(bearings=lambda array: array[1:]), "bearings have the shape"),
        (lambda: changed(range_m=lambda array: array * np.nan), "range_m are not all finite"),
        (lambda: changed(range_m=lambda array: array.astype(object)), "pickle"),
        (lambda: changed(map_from_camera=lambda array: 0 * array), "map_from_camera are out of range"),
        (lambda: changed(feature_counts=lambda array: -array), "feature_counts are out of range"),
        (lambda: changed(format_version=lambda array: array + 1), "newer"),
        (lambda: map_file([]), "no place"),
    ],
)
def test_a_bad_map_is_refused_with_its_cause(tmp_path, spoiled, cause):
    (tmp_path / "places.npz").write_bytes(spoiled())
    with pytest.raises(InputError, match=cause):
        read_map(tmp_path)


def test_a_folder_without_a_map_is_told_why(tmp_path):
    with pytest.raises(InputError, match="no folder"):
        read_map(tmp_path / "absent")
    for name, cause in (("notes.txt", "not a run's"), ("trajectory.txt", "not finish"), ("summary.json", "--loops")):
        (tmp_path / name).touch()
        with pytest.raises(InputError, match=cause):
            read_map(tmp_path)

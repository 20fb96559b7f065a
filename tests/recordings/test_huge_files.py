"""A file that would take much time or memory is refused before it does."""

import io
import os

import numpy as np
import pytest
from PIL import Image

from codevio_jax.errors import InputError
from codevio_jax.recordings import check_recording, limits, open_recording
from codevio_jax.recordings.samples.image_headers import stated_size
from codevio_jax.recordings.samples.images import UnreadableImageError, decode_image


@pytest.mark.parametrize(
    ("kind", "mode", "options"),
    [
        ("PNG", "L", {}),
        ("JPEG", "L", {}),
        ("TIFF", "L", {"compression": "tiff_deflate"}),
        ("TIFF", "I;16B", {}),
        ("TIFF", "L", {"big_tiff": True}),
        ("WEBP", "RGB", {}),
        ("WEBP", "RGB", {"lossless": True}),
        ("WEBP", "RGBA", {}),
        ("BMP", "L", {}),
        ("PPM", "L", {}),
    ],
)
def test_every_format_is_refused_by_its_header(kind, mode, options):
    def saved(width, height):
        Image.new(mode, (width, height)).save(stream := io.BytesIO(), kind, **options)
        return stream.getvalue()

    small = saved(40, 30)
    assert stated_size(small) == (40, 30) and decode_image(small).shape == (30, 40)
    for size in ((9000, 3), (3, 9000)):
        with pytest.raises(UnreadableImageError, match="{} x {} is over the limit".format(*size)):
            decode_image(saved(*size))
    assert np.array([stated_size(small[:length]) for length in range(min(len(small), 200))]).max() <= 40


@pytest.mark.parametrize("after", [b"", b"\n"], ids=["at the end", "in the middle"])
def test_a_table_padded_with_zero_bytes(folder, monkeypatch, after):
    monkeypatch.setattr(limits, "MAX_ZERO_BYTES", 2**20)
    path = folder / "mav0/imu0/data.csv"
    os.truncate(path, 2**19)
    check_recording(open_recording(folder))
    os.truncate(path, 2**21)
    path.write_bytes(path.read_bytes() + after)
    with pytest.raises(InputError, match=r"data\.csv: holds more than the limit of 1 MiB of zero bytes"):
        recording = open_recording(folder)
        assert after, "padding at the end shows on opening"
        check_recording(recording)

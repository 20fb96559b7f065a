"""What would stop a run, found before any long work."""

from itertools import islice

import numpy as np

from codevio_jax.calibration import require_stereo
from codevio_jax.errors import InputError
from codevio_jax.recordings import limits
from codevio_jax.recordings.notices import duration
from codevio_jax.recordings.recording import Recording, second_streams_of, streams_of
from codevio_jax.recordings.samples.images import UnreadableImageError
from codevio_jax.recordings.samples.rows import StampedRows, joined, usual_step_ns
from codevio_jax.recordings.samples.streams import Streams, readable, size_text
from codevio_jax.recordings.second_camera import check_stamps

_IMAGES_TRIED = 300
_LEAST_IMU_SPAN_NS = 20 * 10**9


def check_recording(
    recording: Recording, start_s: float | None = None, end_s: float | None = None, *, stereo: bool = False
) -> None:
    """Raise an `InputError` that names what would stop a run. Only the first stretch after `start_s` is read."""
    check_streams(streams_of(recording), start_s, end_s)
    if stereo:
        second = second_streams_of(recording)
        require_stereo(recording.calibration)
        check_stamps(streams_of(recording), second)
        _check_image_size(second)


def check_streams(streams: Streams, start_s: float | None = None, end_s: float | None = None) -> None:
    faults = []
    window_ns = streams.window_ns(start_s, end_s)
    for check in (check_images, _check_imu):
        try:
            check(streams, *window_ns)
        except InputError as error:
            faults.append(str(error))
    if faults:
        raise InputError("\n".join(dict.fromkeys(faults)))


def check_images(streams: Streams, start_ns: int, end_ns: int) -> None:
    images = streams.images
    _check_rate(images.name, "camera", images.first_times_ns(), limits.CAMERA_RATES_HZ)
    if not (start_ns <= streams.first_image_ns <= end_ns or np.any(images.times_ns(end_ns) >= start_ns)):
        length = f"The images last {np.ptp(images.times_ns()) / 1e9:.2f} s; give seconds from the first"
        raise InputError(f"{images.name}: no image lies between --start and --end. {length}.")
    _check_image_size(streams)


def _check_imu(streams: Streams, start_ns: int, end_ns: int) -> None:
    imu = streams.imu
    start_ns = max(start_ns, streams.first_image_ns) + streams.offset_ns
    first_ns, rows = _imu_rows_from(streams, start_ns)
    _check_rate(imu.name, "IMU", rows.times_ns, limits.IMU_RATES_HZ)
    _check_overlap(streams, first_ns, int(rows.times_ns[-1]))
    _check_window(streams, first_ns, int(rows.times_ns[-1]), start_ns, end_ns + streams.offset_ns)
    if faults := streams.units.faults(rows):
        raise InputError("\n".join(f"{imu.place(rows.numbers[0])} and on: {fault}" for fault in faults))
    if not rows.gyro.any() and np.ptp(rows.accel, axis=0).any():
        streams.notices.warn("dead gyros", f"{imu.name}: the gyro reads exactly zero. Was it switched on?")


def _imu_rows_from(streams: Streams, time_ns: int) -> tuple[int, StampedRows]:
    """The IMU's first stamp, and a bounded number of rows from a little before `time_ns`, or else the last ones."""
    kept: list[StampedRows] = []
    first_ns = None
    for block in streams.imu_blocks():
        first_ns = int(block.times_ns[0]) if first_ns is None else first_ns
        kept = [*kept[-1:], block] if int(block.times_ns[0]) < time_ns else [*kept, block]
        span_ns = int(block.times_ns[-1]) - max(time_ns, first_ns)
        count = sum(map(len, kept))
        if span_ns > 0 and count >= streams.imu.cheap_rows * (1 if span_ns > _LEAST_IMU_SPAN_NS else 6):
            break
    if first_ns is None or len(rows := joined(kept)) < 2:
        raise InputError(f"{streams.imu.name}: is as good as empty: under two IMU samples. Export or copy it again.")
    return first_ns, rows


def _check_rate(source: str, sensor: str, times_ns: np.ndarray, rates_hz: tuple[float, float]) -> None:
    if len(times_ns) > 1 and not rates_hz[0] <= round(rate_hz := 1e9 / usual_step_ns(times_ns), 1) <= rates_hz[1]:
        limit = f"outside the limits of {rates_hz[0]:,.0f} to {rates_hz[1]:,.0f} Hz"
        way_out = "Check that the stamps are times in s, ms, us or ns, or record at another rate."
        raise InputError(f"{source}: its stamps give the {sensor} a rate of {rate_hz:.3g} Hz, {limit}. {way_out}")


def _check_overlap(streams: Streams, imu_first_ns: int, imu_last_ns: int) -> None:
    """`imu_last_ns` is the last stamp read, which is the IMU's true end whenever it is early enough to matter."""
    first_image_ns = streams.first_image_ns + streams.offset_ns
    if imu_last_ns <= first_image_ns:
        how = f"ends {duration(first_image_ns - imu_last_ns)} before the first image"
    elif imu_first_ns > (last_image_ns := _last_image_ns_if_before(streams, imu_first_ns)):
        how = f"starts {duration(imu_first_ns - last_image_ns)} after the last image"
    else:
        return
    raise InputError(
        f"{streams.imu.name} and {streams.images.name}: the camera's and the IMU's clocks do not overlap. The IMU "
        f"{how}: its first stamp is {imu_first_ns / 1e9:.3f} s and the camera's {first_image_ns / 1e9:.3f} s. Stamp "
        "both from one clock, or give the difference as timeshift_cam_imu (t_imu = t_cam + shift) in the calibration."
    )


def _last_image_ns_if_before(streams: Streams, time_ns: int) -> int:
    """Or else the time of some later image, which spares a pass over a bag. On the IMU's clock."""
    seen_ns = int(streams.images.first_times_ns()[-1]) + streams.offset_ns
    return seen_ns if seen_ns >= time_ns else int(streams.images.times_ns()[-1]) + streams.offset_ns


def _check_window(streams: Streams, imu_first_ns: int, imu_last_ns: int, start_ns: int, end_ns: int) -> None:
    """All on the IMU's clock."""
    name = streams.imu.name
    first_image_ns = streams.first_image_ns + streams.offset_ns
    if imu_last_ns <= start_ns:
        raise InputError(f"{name}: ends {duration(imu_last_ns - first_image_ns)} after the first image. Lower --start.")
    late_start = f"{name}: starts {duration(imu_first_ns - first_image_ns)} after the first image"
    if imu_first_ns >= end_ns > start_ns:
        raise InputError(f"{late_start}. Raise --end.")
    if imu_first_ns - start_ns > 10**9:
        streams.notices.warn("late starts", f"{late_start}. The images before it get no pose.")


def _check_image_size(streams: Streams) -> None:
    """One image of the right size is enough: any others are dropouts."""
    found = None
    for found in readable(streams.images.examples()):
        if found[1].shape == streams.image_shape:
            return
    stored, image = found or next(readable(islice(streams.images.images(), _IMAGES_TRIED)), (None, None))
    if stored is None or image is None:
        raise InputError(_why_unreadable(streams))
    if image.shape != streams.image_shape:
        calibrated = f"the calibration is for {size_text(streams.image_shape)} ({streams.image_shape_place})"
        way_out = _way_to_right_size(image.shape, streams.image_shape)
        raise InputError(f"{stored.place}: the images are {size_text(image.shape)}, but {calibrated}. {way_out}")


def _way_to_right_size(shape: tuple[int, ...], calibrated: tuple[int, int]) -> str:
    if shape == calibrated[::-1]:
        return "Width and height are swapped: write the width first, or undo the images' rotation."
    way_out = "Give this camera's calibration at this size with --calib."
    scales = np.divide(shape, calibrated)
    if abs(scales[0] / scales[1] - 1) < 0.01:
        return f"{way_out} If the images were resized, multiply fx, fy, cx and cy by {scales[1]:.4g}."
    return way_out


def _why_unreadable(streams: Streams) -> str:
    first = next(streams.images.images())
    cause = "it cannot be decoded"
    try:
        first.decode()
    except UnreadableImageError as error:
        cause = str(error)
    return f"{first.place}: {cause}, and no other image that was tried can be read. Export or copy the images again."

"""Tiny videos, and a rig that turns in front of a far scene."""

from fractions import Fraction

import av
import cv2
import numpy as np
from recordings.made_up import START_NS, Content, imu_lines
from scipy.spatial.transform import Rotation

IMU_NAMES = "time,gx,gy,gz,ax,ay,az"


def write_video(path, images, times_ms=None, codec="libx264", rotation=0, muxer=None, **options):
    """With a keyframe every 8 frames, and B-frames where the codec has them."""
    tick_s = Fraction(1, 10 if times_ms is None else 1000)
    with av.open(str(path), "w", options=muxer) as container:
        stream = container.add_stream(codec, rate=10, options=options)
        stream.codec_context.height, stream.codec_context.width = images[0].shape[:2]
        stream.codec_context.pix_fmt = {"ffv1": "gray", "mjpeg": "yuvj420p"}.get(codec, "yuv420p")
        stream.time_base = stream.codec_context.time_base = tick_s
        stream.codec_context.gop_size = 8
        if rotation:
            stream.set_display_rotation(rotation)
        for image, ticks in zip(images, range(len(images)) if times_ms is None else times_ms, strict=True):
            frame = av.VideoFrame.from_ndarray(np.ascontiguousarray(image), "gray" if image.ndim == 2 else "rgb24")
            frame.pts = int(ticks)
            frame.time_base = tick_s
            container.mux(stream.encode(frame))
        container.mux(stream.encode())
    return path


def write_imu(path, content, shift_ns=0):
    lines = imu_lines(content.changed(imu_times_ns=content.imu_times_ns + shift_ns))
    path.write_text("\n".join([IMU_NAMES, *lines]))
    return path


def numbered_images(count):
    """Each has a brightness of its own, and a white corner at the top left."""
    images = np.repeat(np.arange(count, dtype=np.uint8) * 8 + 10, 48 * 64).reshape(count, 48, 64)
    images[:, :16, :16] = 255
    return list(images)


def numbers_of(images):
    return [None if image is None else round((image[32:, 32:].mean() - 10) / 8) for image in images]


def turning_rig(angles_at, seconds=7.0, imu_from_s=-9.0, focal_px=60.0):
    """Images of 64 x 48 at 10 Hz, and a gyro with a bias at an odd angle. `angles_at` gives rotation vectors."""
    rng = np.random.default_rng(1)
    scene = cv2.normalize(cv2.GaussianBlur(rng.random((200, 200)), (0, 0), 1.5), None, 0, 255, cv2.NORM_MINMAX)
    lens, scene_lens = (np.array([[focal_px, 0, x], [0, focal_px, y], [0, 0, 1]]) for x, y in ((31.5, 23.5), (99, 99)))
    image_s = np.arange(0, seconds, 0.1)
    warps = lens @ Rotation.from_rotvec(angles_at(image_s)).inv().as_matrix() @ np.linalg.inv(scene_lens)
    images = [cv2.warpPerspective(scene, warp, (64, 48)).astype(np.uint8) for warp in warps]
    imu_s = np.arange(imu_from_s, seconds + 3, 0.01)
    before, after = (Rotation.from_rotvec(angles_at(imu_s + half_s)) for half_s in (-0.005, 0.005))
    imu_from_camera = Rotation.from_rotvec([1.0, -2.0, 0.5])
    gyro = imu_from_camera.apply((before.inv() * after).as_rotvec() / 0.01) + 0.02
    accel = imu_from_camera.apply(before.inv().apply([0, -9.81, 0]))
    imu = np.hstack([gyro, accel]) + rng.normal(0, 0.003, (len(imu_s), 6))
    imu_ns, image_ns = (START_NS + np.round(s * 1e9).astype(np.int64) for s in (imu_s, image_s))
    return Content(imu_ns, imu, image_ns, images)


def uneven(times_s):
    rng = np.random.default_rng(2)
    rates, phases = rng.uniform(1, 9, (2, 12, 3))
    return 0.02 * np.sin(times_s[:, None, None] * rates + phases).sum(axis=1)

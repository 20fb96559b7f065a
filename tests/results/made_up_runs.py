"""Runs without an estimator: a simulated flight's true poses and depth, with errors added on request."""

from dataclasses import replace

import cv2
import numpy as np

from codevio_jax.calibration import Calibration, Camera
from codevio_jax.estimates import DepthMap, Estimate, Event, Status
from codevio_jax.results import RunSummary, RunWriter

START_NS = 1_403_715_284_762_142_976
SMALL_CAMERA = Camera.pinhole(64, 48, 50.0, 50.0, 31.5, 23.5)
CALIBRATION = Calibration(SMALL_CAMERA, np.eye(4))


def pose(position=(0, 0, 0), rotation_vector=(0, 0, 0)):
    matrix = np.eye(4)
    matrix[:3, :3], matrix[:3, 3] = cv2.Rodrigues(np.array(rotation_vector, float))[0], position
    return matrix


def depth_map(depth=2.0, relative_sigma=0.02, world_from_camera=None, time_ns=START_NS, camera=SMALL_CAMERA, **fields):
    depth = np.broadcast_to(depth, (camera.height, camera.width)).astype(np.float32)
    plain = DepthMap(
        time_ns=time_ns,
        imu_time_ns=time_ns,
        world_from_camera=pose() if world_from_camera is None else world_from_camera,
        camera=camera,
        image=np.full(depth.shape, 90, np.uint8),
        depth=depth,
        sigma=(relative_sigma * depth).astype(np.float32),
        depth_zero_code=1.1 * depth,
        depth_updated_code=depth,
        code=np.zeros(32, np.float32),
        input_points=np.array([[10.0, 20.0, 2.5]]),
        tracked_points=np.empty((0, 3)),
    )
    return replace(plain, **fields)


def estimate(time_ns, world_from_imu, depth_maps=(), status=Status.TRACKING, calibration=CALIBRATION):
    covariance, zeros = np.diag([1e-5] * 3 + [1e-4] * 3), np.zeros((3, 3))
    return Estimate(time_ns, time_ns, status, world_from_imu, covariance, *zeros, calibration, 150, 40, depth_maps)


def slide(frames, keyframe_every=5, colour=None):
    """Estimates of a camera that moves along a wall, 2 m away, by 2 cm an image."""
    picture = None if colour is None else np.full((48, 64, 3), colour, np.uint8)
    for index in range(frames):
        time_ns, moved = START_NS + index * 50_000_000, pose((0.02 * index, 0, 0))
        is_keyframe = keyframe_every and index % keyframe_every == 0
        maps = (depth_map(world_from_camera=moved, time_ns=time_ns, colour=picture),) if is_keyframe else ()
        yield estimate(time_ns, moved, maps)


def write_run(out, estimates, truth=None, summary=None, **options):
    with RunWriter(out, **options) as writer:
        for item in estimates:
            writer.add(item)
        plain = RunSummary("flight", {"clones": 11}, [Event(START_NS, "start")], {"tracking": 2.5}, 1.5, 20)
        return writer.finish(replace(plain, **(summary or {})), truth)


def spoiled(true_depth, rng):
    """Depth with smooth errors of 3 to 12 % and blurred edges, as from a small network, and its honest sigma."""

    def smooth_noise():
        return cv2.resize(rng.standard_normal((6, 6)), true_depth.shape[::-1], interpolation=cv2.INTER_CUBIC)

    relative_sigma = np.clip(0.06 * np.exp(0.6 * smooth_noise()), 0.03, 0.12)
    blurred = np.exp(cv2.GaussianBlur(np.log(true_depth), (0, 0), true_depth.shape[1] / 150))
    return blurred * np.exp(relative_sigma * smooth_noise()), relative_sigma

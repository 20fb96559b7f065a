"""A round hall whose wall carries features, and an odometry that drifts on its way along that wall."""

import numpy as np

from codevio_jax.geometry.host_rotations import exp
from codevio_jax.places.atlas import Visit
from codevio_jax.places.place import Place
from codevio_jax.places.recognition import Features

LAP = 40
"""Visits."""
_POINTS = 1600
_OUTWARD = np.array([[0.0, 0.0, 1.0], [-1.0, 0.0, 0.0], [0.0, -1.0, 0.0]])


def yaw(angle_rad):
    return exp(np.array([0.0, 0.0, angle_rad]))


def true_position(step):
    return yaw(2 * np.pi * step / LAP) @ [4.0, 0.0, 0.0]


class Hall:
    def __init__(self, seed=0, bays=1):
        self.random = random = np.random.default_rng(seed)
        count = _POINTS // bays
        angles = random.uniform(0, 2 * np.pi / bays, count)
        radii = random.uniform(6.7, 7.3, count)
        bay = np.column_stack([radii * np.cos(angles), radii * np.sin(angles), random.uniform(-1.5, 1.5, count)])
        self.points = np.concatenate([bay @ yaw(2 * np.pi * turns / bays).T for turns in range(bays)])
        self.descriptors = np.tile((255 * random.random((count, 128)) ** 6).astype(np.uint8), (bays, 1))

    def view(self, step):
        """The features, and their points in the camera."""
        points = (self.points - true_position(step)) @ yaw(2 * np.pi * step / LAP) @ _OUTWARD
        is_seen = points[:, 2] > 0.8 * np.linalg.norm(points, axis=1)
        bearings = points[is_seen] / points[is_seen, 2:] + self.random.normal(0, 0.001, (is_seen.sum(), 3))
        bearings /= np.linalg.norm(bearings, axis=1, keepdims=True)
        return Features(bearings.astype(np.float32), self.descriptors[is_seen], 0.003), points[is_seen]

    def walk(self, atlas, steps, *, part=0, shown=lambda step: step, leaps=lambda step: 0, drifts=True):
        """For each step, the fix and the odometry's position. That begins anywhere unless the first step is 0."""
        heading_rad = 0.3 * steps[0]
        position = true_position(0)
        fixes, positions = [], []
        for before, step in zip([steps[0], *steps], steps, strict=False):
            heading_rad += 0.0015 * drifts * (step - before)
            position = position + yaw(heading_rad) @ (
                true_position(step + leaps(step) - leaps(before)) - true_position(before)
            )
            position[2] += 0.01 * drifts * (step - before)
            features, points = self.view(shown(step))
            place = Place(yaw(heading_rad + 2 * np.pi * step / LAP) @ _OUTWARD, 3.3, features)
            fixes.append(atlas.visit(Visit(0.5 * step, part, position, place)))
            atlas.add_points(0.5 * step, points)
            positions.append(position)
        return fixes, np.array(positions)


def errors_m(fixes, positions, steps):
    found = [(fix.map_from_odom @ [*position, 1])[:3] for fix, position in zip(fixes, positions, strict=True)]
    return np.linalg.norm(found - np.array([true_position(step) for step in steps]), axis=1)

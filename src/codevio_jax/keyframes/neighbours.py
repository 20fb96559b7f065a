"""Which of the kept images a keyframe is matched against."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from codevio_jax.depth.matching import Textures
from codevio_jax.depth.sweep import FINE_NEIGHBOURS, NEIGHBOURS, Views
from codevio_jax.geometry.host_rotations import pose_matrix
from codevio_jax.keyframes.depth_camera import StereoRig
from codevio_jax.keyframes.pictures import Picture, SecondPicture, enlarged

# Over the median depth; positive after the keyframe. What one side hides, the other shows. A long baseline is precise,
# and a short one is unambiguous.
_BASELINES = (0.08, -0.08, 0.03, -0.03)
_FORWARD_WORTH = 0.5  # of motion along the axis, beside motion across it
_WRONG_SIDE_WORTH, _LEAST_WORTH = 0.3, 0.01
_PARTNER_WORTH = 0.2  # Its pose is exact, and nothing has moved. So it also takes the place of a poor neighbour.
_MAX_TURN = 1.3  # of the tangent of half the diagonal field of view: by then the two images share nothing

assert len(_BASELINES) == NEIGHBOURS


class Neighbour(NamedTuple):
    picture: Picture
    from_keyframe: np.ndarray
    """4 x 4: takes a point in the keyframe's camera to this one's."""


def partner_of(keyframe: Picture, rig: StereoRig) -> Neighbour:
    picture = SecondPicture(keyframe.image, keyframe.exposure, keyframe.depth_camera, rig)
    return Neighbour(picture, pose_matrix(np.eye(3), -rig.first_from_second[:3, 3]))


def choose(
    keyframe: Picture, candidates: Sequence[Neighbour], depth_m: float, partner: Neighbour | None = None
) -> list[Neighbour]:
    """One for each of the baselines. With too few candidates some come twice; with none, the keyframe itself does.

    The second camera's image, if there is such a `partner`, comes first, and one short baseline is left out for it.
    """
    candidates = candidates or [Neighbour(keyframe, np.eye(4))]
    poses = np.array([candidate.from_keyframe for candidate in candidates])
    is_later = np.array([candidate.picture.image.time_s > keyframe.image.time_s for candidate in candidates])
    baselines = np.linalg.norm(poses[:, :3, 3] * (1, 1, _FORWARD_WORTH), axis=1) / depth_m + 1e-9
    centres = poses[:, :3] @ (0, 0, depth_m, 1)
    off_axis = np.arctan2(np.linalg.norm(centres[:, :2], axis=1), centres[:, 2])
    camera = keyframe.depth_camera.camera
    half_diagonal = np.linalg.norm(np.divide((camera.width, camera.height), camera.intrinsics[:2])) / 2
    overlaps = np.maximum(1 - off_axis / (_MAX_TURN * half_diagonal), _LEAST_WORTH)
    chosen = {}
    for wanted in sorted(_BASELINES, key=abs):
        nearness = np.minimum(baselines / abs(wanted), abs(wanted) / baselines)
        worths = nearness * overlaps * np.where(is_later == (wanted > 0), 1, _WRONG_SIDE_WORTH)
        best = int(np.argmax(worths))
        overlaps[best] *= _LEAST_WORTH
        chosen[wanted] = partner if partner and worths[best] < _PARTNER_WORTH else candidates[best]
    in_order = [chosen[wanted] for wanted in _BASELINES]
    return [partner, *in_order[:-1]] if partner else in_order


def views_of(keyframe: Picture, neighbours: Sequence[Neighbour]) -> Views:
    # An error of the lens does little harm if all share it. A change in its estimate would pass for parallax.
    pictures = [neighbour.picture.through(keyframe.exposure.lens) for neighbour in neighbours]
    coarse = enlarged([picture.coarse_texture for picture in pictures])
    fine = enlarged([picture.fine_texture for picture in pictures[:FINE_NEIGHBOURS]])
    return Views(
        grey=keyframe.half_grey,
        coarse=Textures(keyframe.coarse_texture, coarse),
        fine=Textures(keyframe.fine_texture, fine),
        warps=np.stack([keyframe.depth_camera.warp_to(neighbour.from_keyframe) for neighbour in neighbours]),
    )

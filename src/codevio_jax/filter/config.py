"""The filter's settings."""

from dataclasses import dataclass, field
from typing import Any

import jax


def _size(default: int) -> Any:
    """A setting that fixes array shapes. Only a change to one of these compiles the filter anew."""
    return field(default=default, metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FilterConfig:
    """A pytree, so it can be passed to a jitted `step`."""

    clones: int = _size(10)
    """Poses in the window, the newest image's included."""
    tracks: int = _size(200)
    """Slots in the track table."""
    landmarks: int = _size(32)
    """Long-lived points in the state; 0 for a pure MSCKF."""
    features_per_update: int = _size(32)
    """Tracks triangulated in one update. The rest wait for the next."""
    new_landmarks_per_update: int = _size(10)
    depth_rows_per_update: int = _size(96)
    """The most precise are taken."""

    sigma_px: float = 0.11
    """White noise of a tracked pixel."""
    drift_px: float = 0.3
    """Random walk of a tracked pixel, per square root of a second: optical flow slides off its corner."""
    max_noise_factor: float = 8.0
    """Those two are floors: they rise up to this many times while tracks fit worse, as under blur. 1 holds them."""
    gate_sigmas: float = 1.0
    """Where chi-square gates close, as a normal quantile: 1 passes 84 % of sound measurements. Real tracks that fit
    worse are sliding: at 95 % the survey's errors are a tenth larger."""
    landmark_pause_s: float = 0.23
    """An image that is not kept updates the landmarks only if the last kept one is this old. Sooner, it adds little."""
    landmark_min_views: int = 4
    landmark_max_depth_sigma: float = 0.15
    """A point enters the state once its depth is known to this share, so that its Jacobians are about right."""
    feature_max_depth_sigma: float = 1.0
    """A point known worse than this share would claim knowledge of translation that it does not have."""
    min_depth_m: float = 0.1
    max_depth_m: float = 100.0
    """Points beyond this are taken to lie here."""
    guessed_landmarks: int = field(default=24, kw_only=True)
    """While the camera hardly moves, landmarks are made up to this number with a guess for their depth. 0 for none."""
    guessed_depth_m: float = field(default=3.0, kw_only=True)
    """That guess, if there is no depth map to go by."""
    iterations: int = field(default=4, kw_only=True)
    """An update is made again from its own result, up to this many times, while its linearisation was too far off."""
    relinearize_px: float = field(default=0.3, kw_only=True)
    """That is, while the terms that it left out come to more than this."""
    first_estimates: bool = True
    """Off, the filter is a standard EKF, and comes to believe that it knows its yaw."""
    scale_corrections: bool = True
    """Off, the metric scale comes out too large and too sure where acceleration is weak: see docs/filter.md."""
    scale_shrinkage: float = 1.0
    """How far the accelerometer's readings are relinearised: 1 as derived, and 0 not at all."""

    online_calibration: bool = True
    """Off, the rig is held as stated, and its optics are taken to be rigid."""
    extrinsic_sigma_rad: float = 0.005
    extrinsic_sigma_m: float = 0.01
    time_offset_sigma_s: float = 0.01
    clock_drift_sigma: float = field(default=5e-4, kw_only=True)
    """Of the seconds that one clock gains on the other in a second."""
    time_offset_walk: float = field(default=1e-4, kw_only=True)
    """Seconds per square root of a second."""
    gyro_gain_sigma: float = field(default=0.003, kw_only=True)
    """Of each element of the matrix of the gyro's scales and axes. Held, they make real paths 1 % too large."""
    pinhole_sigma_px: float = 1.0
    """Of fx, fy, cx and cy."""
    distortion_sigma: float = 0.003
    """Of the lens's first two coefficients. The others are held."""
    readout_sigma_s: float = 0.01
    """Of a rolling shutter's time from the first row to the last, about the calibration's or 0."""

    match_noise: float = field(default=4.0, kw_only=True)
    """Of a stereo match, as a multiple of `sigma_px`. Twice their scatter: a corner is mismatched alike each time."""
    stereo_sigma_rad: float = field(default=0.001, kw_only=True)
    """Of the second camera's rotation against the first."""
    baseline_sigma: float = field(default=0.003, kw_only=True)
    """Of its position against the first, as a share of their distance. The metric scale is known no better."""

    still_sigma_m_s: float = 0.02
    still_sigma_m: float = 0.005
    still_sigma_rad: float = 0.002
    """These three say how still a standing vehicle is, its vibration included."""

    geometric_update: bool = True
    consistency_update: bool = True
    code_sigma: float = 1.2
    """The prior of each element of a code. Above 1, since a VAE's codes are only roughly standard normal."""
    depth_scale_sigma: float = 0.1
    """The prior of each keyframe's log scale, beyond the filter's error of scale that its input carries."""
    depth_noise_inflation: float = 0.9
    """On the network's sigma. 0.7 leaves what the code cannot explain; the rest is for errors that pixels share."""
    depth_pose_share: float = field(default=0.0, kw_only=True)
    """Of the depth rows' correction to all but the codes. A network errs alike in every keyframe, which the rows do not
    know: at 1, the paper's full update, that bends the path on real images. At 0 the estimator keeps the codes out of
    the joint covariance, which halves the filter's time."""
    geometric_max_depth_sigma: float = 0.2
    """A point known worse than this share serves the consistency update instead."""

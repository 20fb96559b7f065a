"""Each numeric setting's range: far wider than is useful, but short of what overflows or fills the memory."""

from codevio_jax.errors import InputError
from codevio_jax.runtime.schedule import MAX_LOOKAHEAD

_TINY = 1e-12  # for what must be positive
_HUGE = 1e9  # for a threshold that may be put out of reach, to turn its test off
_UNLISTED = (0, _HUGE)

RANGES: dict[str, tuple[float, float]] = {
    "gyro_gain_noise": (0, 10),
    "lookahead": (0, MAX_LOOKAHEAD),
    "min_imu_noise.gyro_noise": (0, 10),
    "min_imu_noise.gyro_random_walk": (0, 10),
    "min_imu_noise.accel_noise": (0, 100),
    "min_imu_noise.accel_random_walk": (0, 100),
    "frontend.max_pixels": (20_000, 10**8),
    "frontend.fast_threshold": (1, 254),
    "frontend.min_distance_px": (1, 500),
    "frontend.grid": (1, 1000),
    "frontend.window_px": (5, 101),
    "frontend.pyramid_levels": (0, 8),
    "frontend.template_px": (1, 500),
    "frontend.min_correlation": (_TINY, 1),
    "frontend.max_correction_px": (_TINY, _HUGE),
    "frontend.max_epipolar_px": (_TINY, _HUGE),
    "frontend.keep_min_s": (0, _HUGE),
    "frontend.keep_max_s": (0, _HUGE),
    "frontend.keep_parallax_px": (0, _HUGE),
    "frontend.keep_lost_share": (_TINY, 1),
    "frontend.still_px": (0, 1000),
    "frontend.still_s": (_TINY, _HUGE),
    "start.gyro_bias_sigma": (_TINY, 10),
    "start.accel_bias_sigma": (_TINY, 100),
    "start.accel_scale_sigma": (0, 1),
    "start.rest_s": (_TINY, _HUGE),
    "start.window_min_s": (_TINY, _HUGE),
    "start.window_max_s": (0.5, 10),
    "start.scale_sigma": (_TINY, _HUGE),
    "start.patient_scale_sigma": (_TINY, _HUGE),
    "start.patience_s": (_TINY, _HUGE),
    "start.max_time_offset_s": (0, 1),
    "start.stereo_window_s": (_TINY, _HUGE),
    "filter.clones": (4, 64),
    "filter.tracks": (30, 2000),
    "filter.landmarks": (0, 500),
    "filter.features_per_update": (1, 2000),
    "filter.new_landmarks_per_update": (1, 2000),
    "filter.depth_rows_per_update": (1, 10_000),
    "filter.sigma_px": (_TINY, 1000),
    "filter.drift_px": (0, 1000),
    "filter.max_noise_factor": (1, 100),
    "filter.gate_sigmas": (_TINY, _HUGE),
    "filter.landmark_pause_s": (0, _HUGE),
    "filter.landmark_min_views": (1, _HUGE),
    "filter.landmark_max_depth_sigma": (_TINY, _HUGE),
    "filter.feature_max_depth_sigma": (_TINY, _HUGE),
    "filter.min_depth_m": (_TINY, 1000),
    "filter.max_depth_m": (0.01, _HUGE),
    "filter.guessed_landmarks": (0, 2000),
    "filter.guessed_depth_m": (0.001, 10_000),
    "filter.iterations": (1, 20),
    "filter.relinearize_px": (_TINY, _HUGE),
    "filter.scale_shrinkage": (0, 100),
    "filter.extrinsic_sigma_rad": (0, 10),
    "filter.extrinsic_sigma_m": (0, 100),
    "filter.time_offset_sigma_s": (0, 10),
    "filter.clock_drift_sigma": (0, 1),
    "filter.time_offset_walk": (0, 1),
    "filter.gyro_gain_sigma": (0, 0.1),
    "filter.pinhole_sigma_px": (0, 1000),
    "filter.distortion_sigma": (0, 10),
    "filter.readout_sigma_s": (0, 1),
    "filter.match_noise": (_TINY, 1000),
    "filter.stereo_sigma_rad": (0, 10),
    "filter.baseline_sigma": (0, 1),
    "filter.still_sigma_m_s": (_TINY, _HUGE),
    "filter.still_sigma_m": (_TINY, _HUGE),
    "filter.still_sigma_rad": (_TINY, _HUGE),
    "filter.code_sigma": (_TINY, 1000),
    "filter.depth_scale_sigma": (0, 100),
    "filter.depth_noise_inflation": (_TINY, _HUGE),
    "filter.depth_pose_share": (0, 1),
    "filter.geometric_max_depth_sigma": (_TINY, _HUGE),
    "depth.keyframe_interval": (1, _HUGE),
}


def check_range(name: str, value: float) -> None:
    """Raise InputError unless the setting of this dotted name may take this value."""
    lowest, highest = RANGES.get(name, _UNLISTED)
    if not lowest <= value <= highest:
        raise InputError(f"The setting {name} is {value}. Choose a value from {lowest:g} to {highest:g}.")

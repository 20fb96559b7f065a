"""The front end's settings. Pixels are those of the image as tracked."""

from dataclasses import dataclass


@dataclass(frozen=True)
class FrontendConfig:
    max_pixels: int = 420_000
    """A larger image is shrunk to this many, so that time per frame and pixel noise are alike for all cameras."""
    fast_threshold: int = 12
    """Grey levels, after the contrast is equalised."""
    min_distance_px: int = 14
    grid: int = 6
    """Cells along each side of the image. New corners go to the emptiest cells first."""
    window_px: int = 9
    pyramid_levels: int = 3
    """These two are KLT's, which works at half size: it only has to bring each patch within reach."""
    template_px: float = 14.0
    """The side of the patch that holds a track to its corner."""
    min_correlation: float = 0.9
    """A track ends when it no longer looks this much like its first patch."""
    max_correction_px: float = 1.5
    """Or when flow and patch disagree by this much."""
    max_epipolar_px: float = 1.0

    keep_min_s: float = 0.18
    keep_max_s: float = 0.24
    """An image stays in the filter's window after the first time if it adds parallax, and after the second anyway."""
    keep_parallax_px: float = 1.0
    """Median flow that no rotation explains."""
    keep_lost_share: float = 0.2
    """An image is kept at once when this share of the tracks has ended."""
    still_px: float = 0.5
    still_s: float = 0.45
    """The camera seems still once the median flow has stayed under `still_px` for this long."""

"""What is wrong with a run's input or its result, and how far the poses can be trusted."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Finding:
    """One fault, over the time that it lasted."""

    kind: str
    """Such as "imu-stamps" or "weak-scale". docs/troubleshooting.md lists them."""
    start_ns: int
    end_ns: int
    """Both on the IMU's clock."""
    repaired: bool
    """Whether it was made good, so that the poses do not suffer from it."""
    detail: str
    """The evidence, and the way out."""

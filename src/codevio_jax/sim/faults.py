"""The faults of real rigs, each with a size and a time, laid over a sound flight."""

import math
import zlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Literal

import numpy as np

from codevio_jax.errors import InputError
from codevio_jax.sim import camera_faults, imu_faults
from codevio_jax.sim.delivery import Delivery, Onset
from codevio_jax.sim.flight import Flight

# Shares of the flight: after the estimator's start, and with time left to recover.
_EARLIEST_DRAWN_START = 0.25
_LATEST_DRAWN_START = 0.65
_LONGEST_DRAWN_STRETCH = 0.25
_DRAWN_LATE_SHARE = 0.3  # of the lasting faults, those that set in during the flight


@dataclass(frozen=True)
class Kind:
    """How a fault acts, and the sizes that it comes in."""

    act: Callable[[Delivery, Onset], Delivery]
    usual: float
    limits: tuple[float, float]
    drawn: tuple[float, float]
    """`Fault.random` draws from this range, evenly in the logarithm."""
    timing: Literal["lasting", "step", "instant", "stretch", "calibration"] = "lasting"
    """A lasting fault begins with the flight, the next three in its middle. A stretch's size is its length."""
    whole: bool = False
    """The size is a count."""
    mirror: Callable[[float], float] | None = None
    """Gives the size that errs as far the other way."""
    sound: bool = False
    """At the drawn sizes this is how ordinary devices are, and no reason to doubt a run."""


def _negated(size: float) -> float:
    return -size


def _inverted(size: float) -> float:
    return 1 / size


KINDS = {
    # m / s^2, root mean square on each axis
    "vibration": Kind(imu_faults.vibrate, usual=0.7, limits=(0, 100), drawn=(0.2, 3)),
    # One sample in this many is kept.
    "imu-decimated": Kind(imu_faults.decimate, usual=2, limits=(2, 100), drawn=(2, 5), whole=True),
    # Samples in a burst
    "imu-bursts": Kind(imu_faults.stamp_in_bursts, usual=10, limits=(2, 1000), drawn=(3, 30), whole=True),
    # Standard deviation in seconds
    "imu-jitter": Kind(imu_faults.jitter_stamps, usual=5e-4, limits=(0, 1), drawn=(1e-4, 1e-3), sound=True),
    # Seconds by which a stamp is early
    "imu-disordered": Kind(imu_faults.disorder_stamps, usual=0.012, limits=(0, 10), drawn=(0.003, 0.05)),
    # Times that each reading comes
    "imu-held": Kind(imu_faults.hold, usual=7, limits=(2, 10_000), drawn=(2, 12), whole=True),
    "imu-dropout": Kind(imu_faults.drop_out, usual=1.6, limits=(0, 3600), drawn=(0.1, 3), timing="stretch"),
    "imu-filled": Kind(imu_faults.fill_with_a_line, usual=1.6, limits=(0, 3600), drawn=(0.1, 3), timing="stretch"),
    # g
    "knock": Kind(imu_faults.knock, usual=15, limits=(-1000, 1000), drawn=(5, 30), timing="instant", mirror=_negated),
    # Amplitude in g
    "vibration-clips": Kind(imu_faults.vibrate_and_clip, usual=1.6, limits=(0, 100), drawn=(1.1, 3)),
    # How many of x, y and z
    "accel-negated": Kind(imu_faults.negate_accel, usual=3, limits=(1, 3), drawn=(1, 3), whole=True),
    # The stored order: 1 xzy, 2 yxz, 3 yzx, 4 zxy, 5 zyx
    "accel-swapped": Kind(imu_faults.swap_accel, usual=1, limits=(1, 5), drawn=(1, 5), whole=True),
    # Factor on the stated densities
    "noise-misstated": Kind(
        imu_faults.misstate_noise, usual=0.1, limits=(1e-4, 1e4), drawn=(3, 40), timing="calibration", mirror=_inverted
    ),
    # The share of the images that is lost
    "frames-dropped": Kind(camera_faults.drop_frames, usual=0.2, limits=(0, 1), drawn=(0.03, 0.4), sound=True),
    # Standard deviation in seconds
    "frames-jitter": Kind(camera_faults.jitter_stamps, usual=1e-3, limits=(0, 1), drawn=(2e-4, 2e-3), sound=True),
    # Times that each picture comes
    "frames-repeated": Kind(camera_faults.repeat_frames, usual=2, limits=(2, 1000), drawn=(2, 4), whole=True),
    "camera-frozen": Kind(camera_faults.freeze, usual=4, limits=(0, 3600), drawn=(0.3, 5), timing="stretch"),
    "blank": Kind(camera_faults.blank, usual=4, limits=(0, 3600), drawn=(0.5, 8), timing="stretch"),
    # Seconds that the camera's clock gains in a second
    "clock-drift": Kind(camera_faults.drift_clock, usual=2e-3, limits=(-0.5, 0.5), drawn=(2e-4, 5e-3), mirror=_negated),
    # Seconds
    "clock-step": Kind(
        camera_faults.step_clock, usual=-0.5, limits=(-1e6, 1e6), drawn=(0.03, 2), timing="step", mirror=_negated
    ),
    # Factor on the stated focal lengths
    "focal-wrong": Kind(
        camera_faults.misstate_focal_length,
        usual=0.75,
        limits=(0.1, 10),
        drawn=(1.03, 1.5),
        timing="calibration",
        mirror=_inverted,
    ),
    # The share of the distortion that was removed
    "rectified": Kind(camera_faults.rectify, usual=1, limits=(0, 1), drawn=(0.4, 1)),
}

_UNUSED_FIELDS = {"calibration": ("start_s", "seconds"), "instant": ("seconds",), "stretch": ("seconds",)}


@dataclass(frozen=True)
class Fault:
    """One thing wrong with a rig. What is left at None is the usual for its kind; docs/evaluation.md lists them."""

    kind: str
    size: float | None = None
    start_s: float | None = None
    """From the first image."""
    seconds: float | None = None
    """How long it lasts. By default, to the end."""

    def __post_init__(self) -> None:
        if self.kind not in KINDS:
            raise InputError(f"Unknown fault {self.kind!r}. Choose from {', '.join(KINDS)}.")
        kind = KINDS[self.kind]
        lowest, highest = kind.limits
        if self.size is not None and (not lowest <= self.size <= highest or (kind.whole and self.size % 1)):
            number = "a whole number" if kind.whole else "one"
            raise InputError(f"The size of {self.kind} is {self.size:g}. Give {number} from {lowest:g} to {highest:g}.")
        for name in ("start_s", "seconds"):
            value = getattr(self, name)
            if value is not None and name in _UNUSED_FIELDS.get(kind.timing, ()):
                advice = "Its size is its length." if kind.timing == "stretch" else "Leave it out."
                raise InputError(f"The fault {self.kind} takes no `{name}`. {advice}")
            if value is not None and not 0 <= value < math.inf:
                raise InputError(f"`{name}` of {self.kind} is {value:g}. Give a finite time that is not negative.")

    def __str__(self) -> str:
        """As `parse` reads it."""
        numbers = {name: value for name, value in asdict(self).items() if name != "kind" and value is not None}
        return ",".join([self.kind, *(f"{name}={value:.12g}" for name, value in numbers.items())])

    @property
    def sound(self) -> bool:
        """Whether ordinary devices have this kind of flaw, so that it is no reason to doubt a run."""
        return KINDS[self.kind].sound

    @classmethod
    def parse(cls, text: str) -> "Fault":
        """From the kind and any of the numbers: `knock,size=20,start_s=5`."""
        kind, *parts = (part.strip() for part in text.split(","))
        try:
            numbers = {name.strip(): float(value) for name, _, value in (part.partition("=") for part in parts)}
        except ValueError:
            numbers = {}
        if len(numbers) != len(parts) or not numbers.keys() <= {"size", "start_s", "seconds"}:
            raise InputError(f"Cannot read the fault {text!r}. Write KIND[,size=N][,start_s=S][,seconds=S].")
        return cls(kind, **numbers)

    @classmethod
    def random(cls, seed: int, flight_s: float) -> "Fault":
        """A fault of any kind, from harmless to severe, for a flight of this length."""
        rng = np.random.default_rng(seed)
        name = str(rng.choice(list(KINDS)))
        kind = KINDS[name]
        margin = 0.49 if kind.whole else 0.0  # so that the end values of a count are no rarer than their neighbours
        smallest, largest = kind.drawn
        size = math.exp(rng.uniform(math.log(smallest - margin), math.log(largest + margin)))
        if kind.mirror and rng.random() < 0.5:
            size = kind.mirror(size)
        if kind.timing == "stretch":
            size = min(size, _LONGEST_DRAWN_STRETCH * flight_s)
        late = kind.timing != "calibration" and (kind.timing != "lasting" or rng.random() < _DRAWN_LATE_SHARE)
        return cls(
            kind=name,
            size=round(size) if kind.whole else float(f"{size:.3g}"),
            start_s=round(rng.uniform(_EARLIEST_DRAWN_START, _LATEST_DRAWN_START) * flight_s, 2) if late else None,
        )


def spoil(flight: Flight, faults: Iterable[Fault], *, images: Sequence[np.ndarray] | None = None) -> Delivery:
    """What a rig with these faults, laid on in turn, would hand over. The flight is not changed.

    `images` are the flight's own, if they have been rendered already. Without them each is rendered when it is loaded.
    """
    if images is not None and len(images) != len(flight.image_times_ns):
        raise InputError(f"The flight has {len(flight.image_times_ns)} images, but {len(images)} were given.")
    delivery = Delivery.faultless(flight, images)
    for fault in faults:
        delivery = KINDS[fault.kind].act(delivery, _onset(fault, flight))
    return replace(delivery, image_times_ns=_distinct(delivery.image_times_ns))


def _onset(fault: Fault, flight: Flight) -> Onset:
    kind = KINDS[fault.kind]
    first_image_ns = int(flight.capture_times_ns[0])
    flight_s = (int(flight.imu.times_ns[-1]) - first_image_ns) / 1e9
    size = kind.usual if fault.size is None else fault.size
    usual_start_s = 0.0 if kind.timing in ("lasting", "calibration") else flight_s / 2
    start_s = usual_start_s if fault.start_s is None else fault.start_s
    if start_s >= flight_s:
        raise InputError(f"The fault {fault} starts after the flight's {flight_s:.2f} s. Start sooner, or fly longer.")
    seconds = size if kind.timing == "stretch" else fault.seconds
    end_s = flight_s + 1 if seconds is None else min(start_s + seconds, flight_s + 1)
    return Onset(
        size=size,
        # A fault that is there from the start also meets the IMU's samples before the first image.
        start_ns=first_image_ns + round(start_s * 1e9) if start_s else int(flight.imu.times_ns[0]),
        end_ns=first_image_ns + round(end_s * 1e9),
        rng=np.random.default_rng([flight.seed, zlib.crc32(str(fault).encode())]),
    )


def _distinct(stamps_ns: np.ndarray) -> np.ndarray:
    """A stamp names its image's file. One that a clock's step brings up again is moved by a nanosecond."""
    taken: dict[int, None] = {}
    for stamp_ns in stamps_ns.tolist():
        while stamp_ns in taken:
            stamp_ns += 1
        taken[stamp_ns] = None
    return np.array(list(taken), np.int64)

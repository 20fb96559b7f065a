"""What a device hands over of a flight, which faults may have made differ from what its sensors measured."""

import heapq
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from codevio_jax.calibration import Calibration
from codevio_jax.recordings import ImageSample, ImuSample
from codevio_jax.sim.flight import Flight
from codevio_jax.sim.imu import ImuReadings

_LARGEST_JITTER = 0.45  # of the time between samples

Retouch = Callable[[np.ndarray], np.ndarray]
"""Gives a new image, or a new depth map, for an old one."""


@dataclass(frozen=True, eq=False)
class Delivery:
    """Made by `spoil`."""

    flight: Flight
    """The truth, on a clock that no fault touches."""
    stated_calibration: Calibration
    imu: ImuReadings
    imu_true_times_ns: np.ndarray
    """When each IMU sample was really due."""
    imu_arrivals_ns: np.ndarray
    """When each IMU sample is handed over."""
    image_times_ns: np.ndarray
    """The images' stamps."""
    slots: np.ndarray
    """For each image, the index of the flight's image whose place it takes."""
    pictures: np.ndarray
    """For each image, the index of the flight's image that it shows."""
    retouches: dict[int, tuple[Retouch, ...]] = field(default_factory=dict)
    """What is done, in turn, to each of the flight's images."""
    rendered: Sequence[np.ndarray] | None = None
    """The flight's images, if they are not to be rendered again."""

    @classmethod
    def faultless(cls, flight: Flight, rendered: Sequence[np.ndarray] | None = None) -> "Delivery":
        """Everything as it was measured."""
        return cls(
            flight=flight,
            stated_calibration=flight.stated_calibration,
            imu=flight.stamped_imu,
            imu_true_times_ns=flight.imu.times_ns,
            imu_arrivals_ns=flight.stamped_imu.times_ns,
            image_times_ns=flight.image_times_ns,
            slots=np.arange(len(flight.image_times_ns)),
            pictures=np.arange(len(flight.image_times_ns)),
            rendered=rendered,
        )

    @property
    def image_true_times_ns(self) -> np.ndarray:
        """When each image was really due, which is where to look up the truth for its stamp."""
        return self.flight.capture_times_ns[self.slots]

    def image(self, index: int) -> np.ndarray:
        """uint8 grey."""
        picture = int(self.pictures[index])
        image = self.flight.render(picture)[0] if self.rendered is None else self.rendered[picture]
        return self.retouched(picture, image)

    def retouched(self, picture: int, image_or_depth: np.ndarray) -> np.ndarray:
        """The flight's image `picture`, or its depth, as it is handed over."""
        for retouch in self.retouches.get(picture, ()):
            image_or_depth = retouch(image_or_depth)
        return image_or_depth

    def samples(self) -> Iterator[ImuSample | ImageSample]:
        """Every sample in the order of arrival, which need not be that of the stamps."""
        images = (ImageSample(int(ns), partial(self.image, index)) for index, ns in enumerate(self.image_times_ns))
        arriving_imu = zip(self.imu_arrivals_ns.tolist(), self.imu.samples(), strict=True)
        arriving_images = zip(self.flight.image_times_ns[self.slots].tolist(), images, strict=True)
        arrivals: Iterator[tuple[int, ImuSample | ImageSample]]
        arrivals = iter(heapq.merge(arriving_imu, arriving_images, key=lambda arrival: arrival[0]))
        return (sample for _, sample in arrivals)


@dataclass(frozen=True, eq=False)
class Onset:
    """One fault's size and stretch of time, on the flight's own clock."""

    size: float
    start_ns: int
    end_ns: int
    rng: np.random.Generator

    def covers(self, times_ns: np.ndarray) -> np.ndarray:
        """The indices of the rising times that lie in the stretch."""
        return np.flatnonzero((self.start_ns <= times_ns) & (times_ns < self.end_ns))

    def jittered(self, stamps_ns: np.ndarray, true_times_ns: np.ndarray) -> np.ndarray:
        """The stamps with Gaussian errors of this size, cut off so that none passes its neighbour."""
        rows = self.covers(true_times_ns)
        bound_ns = _LARGEST_JITTER * np.diff(true_times_ns).min(initial=10**9)
        errors_ns = (self.size * 1e9 * self.rng.standard_normal(len(rows))).clip(-bound_ns, bound_ns)
        jittered_ns = stamps_ns.copy()
        jittered_ns[rows] += errors_ns.astype(np.int64)
        return jittered_ns

    def elapsed_s(self, times_ns: np.ndarray) -> np.ndarray:
        """How much of the stretch has passed at each time."""
        return (times_ns.clip(self.start_ns, self.end_ns) - self.start_ns) / 1e9


def first_of_each_run(indices: np.ndarray, length: int) -> np.ndarray:
    """Cut `indices` into runs of this length, and put each run's first in the place of all."""
    return indices[np.arange(len(indices)) // length * length]

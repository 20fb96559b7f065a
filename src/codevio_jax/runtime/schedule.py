"""Every thread and delay of the estimator.

    tracker, on its thread     up to image k + 1 + lookahead
    filter, on its device      image k, and with a lookahead over 4 the skipped images that follow it
    network, on its thread     a new keyframe, until the kept image that is NETWORK_DELAY + 1 later
    refinement, on its thread  a keyframe that has left the window, for `refinement_delay` images
    places, on their thread    a picture, for PLACES_DELAY ticks of the images' stamps

No delay is counted by the wall clock, so a run's results depend neither on the machine nor on the lookahead.
"""

from collections import deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Generic, Protocol, TypeVar

from codevio_jax.estimates import Estimate
from codevio_jax.runtime.stopwatch import Stopwatch

MAX_LOOKAHEAD = 7
_TRACKER_LOOKAHEAD = 4
HINT_DELAY = MAX_LOOKAHEAD + 2
"""Images from the filter's finding a gyro bias and a time offset to the tracker's using them."""
NETWORK_DELAY = 1
"""Kept images between a keyframe and the one whose update gets its code, as in `estimator.keyframes.KeyframeQueue`."""
PLACES_DELAY, PLACES_TICK_S = 4, 0.1
"""From a picture's being sought in the map to the correction that it gives."""

Image = TypeVar("Image", contravariant=True)
Hint = TypeVar("Hint")
Tracked = TypeVar("Tracked")
Item = TypeVar("Item")

Way = Generator[None, None, list[Estimate]]
"""One image's way through the estimator. It yields once if it has to wait for the filter, and returns estimates."""


def refinement_delay(lookahead: int) -> int:
    """Images from a keyframe's leaving the window to its depth map's being given. The map is the same after any."""
    return 5 + 3 * lookahead


class Stages(Protocol[Image, Hint, Tracked]):
    """The estimation, which knows nothing of when it is run."""

    def hint(self) -> Hint:
        """What the tracker is to learn from the filter."""

    def track(self, image: Image, hint: Hint) -> Callable[[], Tracked]:
        """The tracker's work on an image, ready for another thread."""

    def needs_no_result(self, image: Tracked) -> bool:
        """Whether its way can begin while those of earlier images still wait for the filter. It will then yield."""

    def estimate(self, image: Tracked) -> Way: ...


class Schedule(Generic[Image, Hint, Tracked]):
    def __init__(
        self, stages: Stages[Image, Hint, Tracked], stopwatch: Stopwatch, *, lookahead: int, overlap: bool
    ) -> None:
        self._stages = stages
        self._stopwatch = stopwatch
        self._lookahead = min(lookahead, _TRACKER_LOOKAHEAD)
        self._filter_lookahead = lookahead - self._lookahead
        self._overlap = overlap
        self._tracker_thread = ThreadPoolExecutor(max_workers=1, thread_name_prefix="codevio-tracker")
        self._being_tracked: deque[Future[Tracked]] = deque()
        self._hints = deque([stages.hint()] * HINT_DELAY)
        self._paused: deque[Way] = deque()

    def add(self, image: Image) -> list[Estimate]:
        """The estimates that have become ready, which are those of earlier images unless `overlap` is off."""
        work = self._stages.track(image, self._hints.popleft())
        self._being_tracked.append(self._tracker_thread.submit(work))
        return self._catch_up(self._lookahead)

    def drain(self) -> list[Estimate]:
        estimates = self._catch_up(0)
        while self._paused:
            estimates += self._resume()
        return estimates

    def _catch_up(self, lookahead: int) -> list[Estimate]:
        estimates = []
        while len(self._being_tracked) > lookahead:
            with self._stopwatch.time("tracking"):
                tracked = self._being_tracked.popleft().result()
            while self._paused and (
                len(self._paused) > self._filter_lookahead or not self._stages.needs_no_result(tracked)
            ):
                estimates += self._resume()
            estimates += self._run_until_pause(self._stages.estimate(tracked))
            if self._paused and not self._overlap:
                estimates += self._resume()
        return estimates

    def _resume(self) -> list[Estimate]:
        return self._run_until_pause(self._paused.popleft())

    def _run_until_pause(self, way: Way) -> list[Estimate]:
        try:
            next(way)
        except StopIteration as end:
            self._hints.append(self._stages.hint())
            return end.value
        self._paused.append(way)
        return []


class Background(Generic[Item]):
    """Work on a thread of its own, whose result is due a fixed number of images later."""

    def __init__(self, name: str, delay: int) -> None:
        self._thread = ThreadPoolExecutor(max_workers=1, thread_name_prefix=f"codevio-{name}")
        self._delay = delay
        self._images = 0
        self._items: deque[tuple[int, Future[Item]]] = deque()

    def count_image(self) -> None:
        self._images += 1

    def put(self, work: Callable[[], Item]) -> Callable[[], Item]:
        """Gives a function that waits for the result, for whoever needs it at another time."""
        future = self._thread.submit(work)
        self._items.append((self._images + self._delay, future))
        return future.result

    def take(self, *, all_of_them: bool = False) -> Iterator[Item]:
        """The results that are due, oldest first."""
        while self._items:
            due, future = self._items[0]
            if due > self._images and not all_of_them:
                return
            self._items.popleft()
            yield future.result()

    def forget(self) -> None:
        self._items.clear()

"""The last few seconds of tracked images, from which the filter can be started or run again."""

from collections import deque

from codevio_jax.frontend.view import TrackedImage


class RecentImages:
    def __init__(self, span_s: float) -> None:
        self._span_s = span_s
        self._images: deque[TrackedImage] = deque()

    def add(self, image: TrackedImage) -> None:
        self._images.append(image)
        while self._images[0].time_s < image.time_s - self._span_s:
            self._images.popleft()

    def since(self, time_s: float) -> list[TrackedImage]:
        return [image for image in self._images if image.time_s >= time_s]

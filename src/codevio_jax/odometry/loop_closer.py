"""Runs the atlas of places beside the filter, and says where the map puts the filter's world."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from codevio_jax.calibration import Calibration
from codevio_jax.estimates import Estimate, Status
from codevio_jax.odometry.config import Config
from codevio_jax.odometry.filter_run import Step
from codevio_jax.places.atlas import SEEKING_PERIOD_S, Atlas, Fix
from codevio_jax.places.map_file import read_map
from codevio_jax.places.record import MapRecord
from codevio_jax.places.trail import Trail
from codevio_jax.places.visits import Visits
from codevio_jax.runtime.schedule import PLACES_DELAY, PLACES_TICK_S, Background


class LoopCloser:
    """The filter never hears of it."""

    def __init__(self, config: Config) -> None:
        self._config = config
        known = read_map(Path(config.map).expanduser()) if config.map else []
        self._trail = Trail()
        self._atlas = Atlas(known, grows=config.loops, trail=self._trail)
        self._visits = Visits(self._atlas)
        self._work: Background[Fix] = Background("places", PLACES_DELAY)
        self._fix = Fix(0, np.eye(4), is_localized=not known, period_s=SEEKING_PERIOD_S)
        self._ticks = 0
        self._origin_ns = 0
        self._breaks_s: list[float] = []

    def see(self, step: Step, calibration: Calibration) -> None:
        image = step.tracked.image
        self._origin_ns = image.stamp_ns - round(image.time_s * 1e9)
        ticks = round(step.time_s / PLACES_TICK_S)
        for _ in range(min(ticks - self._ticks, PLACES_DELAY)):
            self._work.count_image()
        self._ticks = ticks
        for fix in self._work.take():
            self._fix = fix if fix.part == self._visits.part else self._without_place(fix)
        if visit := self._visits.see(step.tracked, step.report, calibration, self._fix.period_s):
            self._work.put(visit)

    def break_off(self, time_s: float) -> None:
        self._breaks_s.append(time_s)
        self._visits.break_off()
        self._fix = self._without_place(self._fix)

    def placed(self, estimate: Estimate) -> Estimate:
        """In a map of its own, a run goes on from where it was lost. In an earlier one it must be found again."""
        if self._fix.is_localized or not self._config.map:
            return replace(estimate, map_from_odom=self._fix.map_from_odom.copy())
        is_running = estimate.status in (Status.TRACKING, Status.STILL, Status.COASTING)
        return replace(estimate, map_from_odom=None, status=Status.LOCALIZING if is_running else estimate.status)

    def finish(self) -> MapRecord:
        list(self._work.take(all_of_them=True))
        self._visits.ripe_points(before_s=np.inf)()
        self._atlas.finish()
        places = list(self._atlas.stored().values()) if self._config.loops else None
        return MapRecord(places, self._trail, self._origin_ns, self._breaks_s, self._config.map)

    @staticmethod
    def _without_place(fix: Fix) -> Fix:
        return fix._replace(is_localized=False, period_s=SEEKING_PERIOD_S)

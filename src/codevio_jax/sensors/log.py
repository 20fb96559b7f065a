"""Gathers what is noticed sample by sample into findings, each over the time that it lasted."""

from dataclasses import dataclass

from codevio_jax.findings import Finding

_MERGE_S = 2.0
_MAX_OF_A_KIND = 20  # further ones lengthen the last


@dataclass(frozen=True)
class Kind:
    name: str
    words: str
    """The finding's detail, as a format with the fields `count`, `size` and `remark`."""


@dataclass
class _Episode:
    start_s: float
    end_s: float
    repaired: bool
    size: float
    remark: str
    count: int = 1


class FindingLog:
    def __init__(self) -> None:
        self._episodes: dict[Kind, list[_Episode]] = {}

    def note(
        self, kind: Kind, start_s: float, end_s: float, *, repaired: bool = True, size: float = 0.0, remark: str = ""
    ) -> None:
        """Times are on the IMU's clock. Notes close in time make one finding, with the largest of their sizes."""
        episodes = self._episodes.setdefault(kind, [])
        if not episodes or (start_s > episodes[-1].end_s + _MERGE_S and len(episodes) < _MAX_OF_A_KIND):
            episodes.append(_Episode(start_s=start_s, end_s=end_s, repaired=repaired, size=size, remark=remark))
            return
        last = episodes[-1]
        last.start_s = min(last.start_s, start_s)
        last.end_s = max(last.end_s, end_s)
        last.repaired &= repaired
        last.size = max(last.size, size, key=abs)
        last.remark = remark or last.remark
        last.count += 1

    def has(self, kind: Kind) -> bool:
        return kind in self._episodes

    def withdraw(self, kind: Kind) -> None:
        """For a judgement of the whole run that later evidence has overturned, or is to replace."""
        self._episodes.pop(kind, None)

    def findings(self, origin_ns: int) -> list[Finding]:
        """`origin_ns` is the stamp of time 0."""
        return [
            Finding(
                kind=kind.name,
                start_ns=origin_ns + round(episode.start_s * 1e9),
                end_ns=origin_ns + round(episode.end_s * 1e9),
                repaired=bool(episode.repaired),
                detail=kind.words.format(count=episode.count, size=episode.size, remark=episode.remark),
            )
            for kind, episodes in self._episodes.items()
            for episode in episodes
        ]

"""What is wrong with a run's input or its result, and how far the poses can be trusted."""

import enum
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

_FATAL = {"accel-axes", "transform-inverted", "mirrored", "diverged"}
_SYMPTOMS = {"lost", "diverged", "uncertain", "weak-scale", "disagreement", "jump"}
"""What shows in the filter, whatever the cause."""
_SUSPICIONS = {"rotation", "lens", "stabilised"}
"""Noted as repaired, these are signs that sound rigs give too. They then count only beside a symptom."""
_ROOT_CAUSES = {"mirrored", "stabilised", "accel-gain", "clock-jump"}
"""These are seen directly, and make the filter suspect the IMU's noise, its bias or the calibration."""
_AFTERMATH_NS = 2 * 10**9


class Trust(enum.StrEnum):
    """How far a run's poses can be relied on. Ground truth never affects it."""

    GOOD = "good"
    """Nothing suggests that they are wrong, and any fault was repaired."""
    DOUBTFUL = "doubtful"
    """They may be wrong. The findings say when and why."""
    FAILED = "failed"
    """They are wrong."""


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


def trust_of(findings: Iterable[Finding]) -> Trust:
    unrepaired = {finding.kind for finding in findings if not finding.repaired}
    if unrepaired & _FATAL:
        return Trust.FAILED
    return Trust.DOUBTFUL if unrepaired else Trust.GOOD


def weighed(findings: Sequence[Finding]) -> list[Finding]:
    """The gravest first, and causes before symptoms. A repair that a symptom follows has not held."""
    symptoms = [finding for finding in findings if finding.kind in _SYMPTOMS]

    def has_symptom(cause: Finding) -> bool:
        return any(
            cause.start_ns <= symptom.end_ns and symptom.start_ns <= cause.end_ns + _AFTERMATH_NS
            for symptom in symptoms
        )

    judged = [replace(finding, repaired=False) if has_symptom(finding) else finding for finding in findings]
    kept = [finding for finding in judged if not (finding.repaired and finding.kind in _SUSPICIONS)]
    return sorted(kept, key=_rank)


def _rank(finding: Finding) -> tuple[bool, bool, bool, bool, int]:
    kind = finding.kind
    return finding.repaired, kind in _SYMPTOMS, kind not in _FATAL, kind not in _ROOT_CAUSES, finding.start_ns


def finding_lines(findings: Sequence[Finding], first_image_ns: int) -> list[str]:
    """One line for each kind and outcome. Times count from the first image."""
    groups: dict[tuple[str, bool], list[Finding]] = {}
    for finding in findings:
        groups.setdefault((finding.kind, finding.repaired), []).append(finding)
    lines = []
    for (kind, repaired), (first, *others) in groups.items():
        start_s, end_s = (max(ns - first_image_ns, 0) / 1e9 for ns in (first.start_ns, first.end_ns))
        when = f"at {start_s:.1f} s" if end_s - start_s < 0.1 else f"from {start_s:.1f} to {end_s:.1f} s"
        more = f" and {len(others)} more time{'s' * (len(others) > 1)}" if others else ""
        lines.append(f"{kind}, {when}{more}{', repaired' if repaired else ''}: {first.detail}")
    return lines

import pytest

from codevio_jax import Finding, Trust
from codevio_jax.findings import finding_lines, trust_of, weighed


def finding(kind, start_s, end_s, repaired):
    return Finding(kind, round(start_s * 1e9), round(end_s * 1e9), repaired, detail="Why.")


@pytest.mark.parametrize(
    ("findings", "trust"),
    [
        ([], Trust.GOOD),
        ([finding("imu-gap", 1, 2, True), finding("rotation", 0, 9, True)], Trust.GOOD),
        ([finding("lens", 0, 9, False)], Trust.DOUBTFUL),
        ([finding("lost", 3, 4, False), finding("accel-axes", 0, 9, False)], Trust.FAILED),
    ],
)
def test_the_gravest_unrepaired_finding_gives_the_trust(findings, trust):
    assert trust_of(weighed(findings)) == trust


def test_a_repair_has_not_held_if_a_symptom_follows_it():
    gaps = [finding("imu-gap", start_s, start_s + 1, True) for start_s in (1, 10, 20)]
    judged = weighed([finding("jump", 12, 13, False), *gaps])
    assert [(item.kind, item.start_ns // 10**9, item.repaired) for item in judged] == [
        ("imu-gap", 10, False),
        ("jump", 12, False),
        ("imu-gap", 1, True),
        ("imu-gap", 20, True),
    ]


def test_a_suspicion_counts_only_beside_a_symptom():
    suspicion = finding("rotation", 0, 9, True)
    assert weighed([suspicion]) == []
    assert [item.kind for item in weighed([finding("lost", 3, 4, False), suspicion])] == ["rotation", "lost"]


@pytest.mark.parametrize("cause", ["stabilised", "mirrored", "accel-gain", "clock-jump"])
def test_a_cause_that_was_seen_directly_comes_before_what_the_filter_made_of_it(cause):
    others = [finding("imu-noise", 1, 9, True), finding("lens", 0, 9, False), finding("lost", 3, 4, False)]
    assert weighed([*others, finding(cause, 2, 9, False)])[0].kind == cause


def test_lines_count_from_the_first_image_and_gather_a_kind():
    findings = [finding("blind", 12, 14.5, True), finding("blind", 20, 21, True), finding("jump", 30, 30, False)]
    assert finding_lines(findings, first_image_ns=10 * 10**9) == [
        "blind, from 2.0 to 4.5 s and 1 more time, repaired: Why.",
        "jump, at 20.0 s: Why.",
    ]

from copy import copy
from dataclasses import replace
from functools import cache

import cv2
import numpy as np
import pytest
from smoother.scenes import BAY_M, SENSORS, ate_m, errors_m, hall, logged, refined, tour

from codevio_jax import EstimatorError, Status, Trust
from codevio_jax.findings import Finding
from codevio_jax.places import recognition
from codevio_jax.recordings import ImuSample
from codevio_jax.results.refined import Refined
from codevio_jax.sim import simulate_flight
from codevio_jax.smoother import first_guess
from codevio_jax.smoother.inertial import Noise
from codevio_jax.smoother.logbook import Logbook
from codevio_jax.smoother.loops import find_revisits
from codevio_jax.smoother.refinement import close_loops
from codevio_jax.smoother.scale_fit import fit_scale
from codevio_jax.smoother.solver import Solution


@pytest.fixture(scope="module")
def clean():
    return refined(logged(tour()))


@cache
def revisits_of(scene):
    return find_revisits(scene, lambda share: None)


def seconds(time_ns):
    return (time_ns - tour()[0].imu.times_ns[0]) / 1e9


def test_a_tour_comes_out_better_and_its_loops_are_closed(clean):
    filtered, smoothed = errors_m(tour()[0], clean)
    assert smoothed < min(0.6 * filtered, 0.01)
    assert len(clean.loops_ns) >= 3 and clean.breaks == 0


def test_it_stays_in_the_filters_world_and_is_smooth_between_its_nodes(clean):
    flight, first = tour()[0], clean.scene.book.estimates[0]
    np.testing.assert_allclose(clean.world_from_imu([first.time_ns])[0], first.pose, atol=0.02)
    times_ns = first.time_ns + 5 * 10**9 + 10**7 * np.arange(300)
    found, true = clean.world_from_imu(times_ns.tolist()), flight.state_at(times_ns).world_from_imu
    steps_m = [np.linalg.norm(np.diff(poses[:, :3, 3], axis=0), axis=1) for poses in (found, true)]
    np.testing.assert_allclose(*steps_m, atol=3e-4)


def test_a_loud_imu_is_weighted_as_it_is():
    refinement = refined(logged(tour(), "imu-decimated,size=4", "noise-misstated,size=0.1"))
    assert errors_m(tour()[0], refinement)[1] < 0.04
    assert refinement.calibration.imu_noise.accel_noise > 0.02


@pytest.mark.parametrize("factors", [(1 / 3,), (3,), (3, 1 / 3, 1)], ids=["too small", "too large", "in parts"])
def test_a_gross_error_of_the_filters_scale_is_undone(clean, factors):
    book = copy(clean.scene.book)
    pieces = np.array_split(np.array(book.estimates[:140]), len(factors))
    book.estimates = [
        replace(e, velocity=k * e.velocity) for k, piece in zip(factors, pieces, strict=True) for e in piece
    ]
    book.images = [replace(seen, picture=None) for seen in book.images]
    refinement = refined(book)
    assert errors_m(tour()[0], refinement)[1] < 0.02 and refinement.scale_error < 0.03


def test_the_linear_fit_tells_how_wrong_a_scale_is(clean):
    scene = clean.scene
    navigation = scene.unknowns.navigation
    fit = fit_scale(
        scene.problem.nodes, navigation._replace(position=0.8 * navigation.position), scene.unknowns.sensors
    )
    np.testing.assert_allclose(fit.factors, 1.25, rtol=0.02)
    assert fit.error == pytest.approx(np.log(1.25), abs=0.01) and 0 < fit.sigma < 0.03


def test_refined_poses_are_recommended_only_if_they_are_good(clean):
    def finding(kind):
        return Finding(kind, 0, 1, repaired=False, detail="")

    result = Refined.of(clean)
    assert result.verdict([finding("weak-scale"), finding("lost")]) == (Trust.GOOD, [])
    assert result.verdict([finding("lens")])[0] == Trust.DOUBTFUL
    assert result.verdict([finding("accel-axes")])[0] == Trust.FAILED
    for fault in ({"scale_error": 0.3}, {"breaks": 1}, {"position_sigma_m": 3.0}):
        assert replace(result, refinement=replace(clean, **fault)).verdict([])[0] == Trust.DOUBTFUL
    apart = replace(result, poses=2 * result.poses)
    assert "Prefer" in apart.findings(Trust.GOOD)[0].detail
    assert "Prefer" not in apart.findings(Trust.DOUBTFUL)[0].detail


def test_the_shutter_and_the_clock_are_found():
    flight = simulate_flight(seconds=8, sensors=replace(SENSORS, readout_s=0.025, time_offset_s=0.007))
    book = logged((flight, None))
    book.stated = replace(book.stated, readout_s=None, time_offset_s=0.0)
    calibration = refined(book).calibration
    assert calibration.readout_s == pytest.approx(0.025, abs=0.003)
    assert calibration.time_offset_s == pytest.approx(0.007, abs=0.001)


def test_a_loss_of_tracking_is_joined_up():
    def knocked(sample):
        is_hit = isinstance(sample, ImuSample) and 9 < seconds(sample.time_ns) < 9.3
        return sample._replace(gyro=sample.gyro + 4.0) if is_hit else sample

    refinement = refined(logged(tour(), change=knocked))
    estimates = refinement.scene.book.estimates
    restart_s = next(seconds(estimate.time_ns) for estimate in estimates if estimate.status == Status.RESTARTED)
    filtered, smoothed = errors_m(tour()[0], refinement, lambda e: not 8 < seconds(e.time_ns) < restart_s)
    assert refinement.scene.problem.nodes.parts[-1] == 1 and refinement.breaks == 0
    assert smoothed < 0.03 < 0.2 < filtered


def test_the_imu_bridges_a_loss_in_the_dark():
    book = logged(tour())
    held = next(estimate for estimate in book.estimates if seconds(estimate.time_ns) > 12)
    for index, estimate in enumerate(book.estimates):
        if 12 < seconds(estimate.time_ns) < 14:
            book.estimates[index] = replace(estimate, status=Status.LOST, pose=held.pose, velocity=np.zeros(3))
    book.images = [seen for seen in book.images if not 12 < seconds(book.origin_ns) + seen.time_s < 14]
    book.images = [replace(seen, picture=None) for seen in book.images]
    refinement = refined(book)
    assert refinement.breaks == 0 and not refinement.loops_ns
    assert errors_m(tour()[0], refinement)[1] < 0.03


@pytest.mark.parametrize("shift_m", [0.5, 3.0])
def test_one_false_loop_does_not_distort_the_result(clean, shift_m):
    scene = clean.scene
    revisits = revisits_of(scene)
    loop = revisits.loops[0]
    positions = scene.cameras.position
    other = int(np.abs(np.linalg.norm(positions[loop.new :] - positions[loop.new], axis=1) - shift_m).argmin())
    false = loop._replace(new=loop.new + other)
    solved = Solution(scene.unknowns, Noise(), np.ones(1), np.eye(1))
    solution, kept = close_loops(scene, solved, revisits._replace(loops=[loop, false]), lambda: None)
    assert [kept_loop.new for kept_loop in kept] == [loop.new]
    assert np.abs(solution.unknowns.navigation.position - scene.unknowns.navigation.position).max() < 0.03


def test_a_hall_of_identical_bays_has_no_false_loop():
    flight, _ = hall()
    refinement = refined(logged(hall()))
    along_m = flight.state_at(np.array(refinement.loops_ns)).world_from_imu[..., 0, 3]
    assert len(along_m) >= 3 and errors_m(flight, refinement)[1] < 0.05

    # The bays do look alike: two pictures several bays apart match as well as those of a true loop.
    scene = refinement.scene
    pictured = [node for node, seen in enumerate(scene.images) if seen and seen.picture is not None][10:40]
    greys = [cv2.imdecode(scene.images[node].picture, cv2.IMREAD_GRAYSCALE) for node in pictured]
    features = [recognition.features_of(grey, scene.camera, None) for grey in greys]
    assert np.ptp(scene.cameras.position[pictured], axis=0).max() > 4 * BAY_M
    assert max(len(recognition.matches(features[0], other)[0]) for other in features[-10:]) > 50
    assert np.abs(np.diff(along_m)).max() < 1.5 * BAY_M


def test_a_long_recording_is_thinned_and_says_so(clean, monkeypatch, caplog):
    monkeypatch.setattr(first_guess, "FULL_DETAIL_S", 8.0)
    with caplog.at_level("INFO", "codevio_jax"):
        thinned = refined(clean.scene.book)
    assert len(thinned.guess.nodes.times_s) < 0.6 * len(clean.guess.nodes.times_s) and "only one image" in caplog.text
    assert errors_m(tour()[0], thinned)[1] < 0.02


def test_rest_alone_stays_at_rest():
    flight = simulate_flight(seconds=0.95, sensors=SENSORS)
    book = logged((flight, None))
    times_ns = [estimate.time_ns for estimate in book.estimates]
    assert ate_m(flight, times_ns, refined(book).world_from_imu(times_ns)) < 0.005


def test_a_run_without_poses_is_refused():
    with pytest.raises(EstimatorError, match="tracked too little"):
        refined(Logbook(tour()[0].calibration))

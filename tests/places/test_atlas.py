import numpy as np
import pytest
from places.hallway import LAP, Hall, errors_m, true_position

from codevio_jax.places import atlas as of_atlas
from codevio_jax.places.atlas import Atlas
from codevio_jax.places.trail import Trail


def mapped(hall):
    atlas = Atlas()
    hall.walk(atlas, range(LAP), drifts=False)
    atlas.finish()
    return list(atlas.stored().values())


def joined(view, other):
    features = view[0]._replace(
        bearings=np.vstack([view[0].bearings, other[0].bearings]),
        descriptors=np.vstack([view[0].descriptors, other[0].descriptors]),
    )
    return features, np.vstack([view[1], other[1]])


def test_a_loop_takes_out_the_drift_from_then_on_and_at_the_end_before_it_too():
    trail = Trail()
    atlas = Atlas(trail=trail)
    steps = range(LAP + 6)
    fixes, positions = Hall().walk(atlas, steps)
    atlas.finish()
    true = np.array([true_position(step) for step in steps])
    drift_m = np.linalg.norm(positions - true, axis=1)
    assert errors_m(fixes, positions, steps)[-1] < 0.1 * drift_m[-1]
    corrections = trail.map_from_odom(0.5 * np.array(steps), np.zeros(len(steps)))
    corrected = np.einsum("nij,nj->ni", corrections[:, :3, :3], positions) + corrections[:, :3, 3]
    assert np.linalg.norm(corrected - true, axis=1).max() < 0.3 * drift_m.max()


def test_further_laps_add_no_place():
    counts = []
    for laps in (1.25, 3):
        atlas = Atlas()
        steps = np.arange(0, laps * LAP, 0.97)
        errors = errors_m(*Hall().walk(atlas, steps), steps)
        atlas.finish()
        counts.append(len(atlas.stored()))
    assert counts[0] == counts[1] and errors[2 * LAP :].max() < 0.15


def test_one_picture_alone_cannot_move_the_path():
    fixes, _ = Hall().walk(Atlas(), range(LAP - 1), shown=lambda step: LAP - 1 if step == LAP - 2 else min(step, 30))
    np.testing.assert_allclose(fixes[-1].map_from_odom, np.eye(4), atol=1e-9)


def test_two_pictures_cannot_move_it_further_than_it_can_have_drifted():
    fixes, _ = Hall().walk(Atlas(), range(LAP - 4), shown=lambda step: step + 5 if step > 31 else step)
    np.testing.assert_allclose(fixes[-1].map_from_odom, np.eye(4), atol=1e-9)


def test_after_a_break_a_known_place_puts_the_rig_back():
    hall, atlas = Hall(), Atlas()
    hall.walk(atlas, range(15), drifts=False)
    steps = range(30, LAP + 5)
    fixes, positions = hall.walk(atlas, steps, part=1)
    assert not fixes[0].is_localized and fixes[-1].is_localized
    errors = errors_m(fixes, positions, steps)
    assert errors[-1] < 0.05 and errors[0] > 1


def test_the_rig_is_found_in_an_earlier_map_which_stays_as_it_is():
    hall = Hall()
    known = mapped(hall)
    atlas = Atlas(known)
    steps = np.arange(17.5, 45)
    fixes, positions = hall.walk(atlas, steps)
    atlas.finish()
    assert [fix.is_localized for fix in fixes] == [False] + [True] * (len(steps) - 1)
    assert errors_m(fixes, positions, steps)[1:].max() < 0.05
    np.testing.assert_array_equal(
        [each.position for each in atlas.stored().values()], [each.position for each in known]
    )


@pytest.mark.parametrize(("of_map", "of_walk"), [({}, {"seed": 1}), ({"bays": 8}, {"bays": 8})], ids=["other", "bays"])
def test_another_hall_or_one_of_identical_bays_gives_no_pose(of_map, of_walk):
    known = mapped(Hall(**of_map))
    atlas = Atlas(known)
    fixes, _ = Hall(**of_walk).walk(atlas, np.arange(17.5, 32))
    atlas.finish()
    assert not any(fix.is_localized for fix in fixes)
    assert min(atlas.stored()) >= len(known)


def test_a_full_map_says_so_and_is_still_recognised(monkeypatch, caplog):
    monkeypatch.setattr(of_atlas, "MAX_PLACES", 5)
    atlas = Atlas()
    steps = range(LAP + 4)
    errors = errors_m(*Hall().walk(atlas, steps), steps)
    assert len(atlas.stored()) == 5 and "full" in caplog.text
    assert errors[-1] < 0.05 < errors[LAP - 8]


def test_a_rig_that_is_off_by_more_than_its_drift_finds_back():
    hall = Hall()
    steps = np.arange(1, 15, 0.7)
    fixes, positions = hall.walk(Atlas(mapped(hall), grows=False), steps, leaps=lambda step: 1.4 * (step > 8))
    errors = errors_m(fixes, positions, steps)
    assert errors[2:].max() > 0.8 and errors[-1] < 0.05


def test_places_of_its_own_do_not_hide_the_earlier_map():
    """On the first lap none of its features show, as in other light."""
    hall = Hall()
    atlas = Atlas(mapped(hall))
    added, by_day = Hall(seed=1), hall.view
    hall.view = lambda step: added.view(step) if step < LAP else joined(by_day(step), added.view(step))
    fixes, _ = hall.walk(atlas, range(LAP + 5), drifts=False)
    assert not fixes[LAP - 1].is_localized and fixes[-1].is_localized


def test_of_two_parts_that_never_met_only_the_larger_is_saved():
    hall, atlas = Hall(), Atlas()
    hall.walk(atlas, range(4))
    hall.walk(atlas, range(15, 28), part=1)
    atlas.finish()
    assert len(atlas.stored()) > 3 and min(atlas.stored()) >= 4

"""A beacon at fault is named once, with its likely cause, and does no harm."""

from dataclasses import replace

import numpy as np
import pytest
from drives import Drive
from integrity_support import DRIVE, PLACES, SETTINGS, SHORT, WORLD, exported, shape_error, solve
from mishaps import OTHER, VICTIM, frozen, moved, shared_id, swapped_survey, wrong_survey

from nfisam_ros.io.logs import Log
from nfisam_ros.mapper import Mapper


@pytest.fixture(scope="module")
def clean():
    return solve()


def assert_blames(outcome, beacon_ids, cause):
    assert sorted(outcome.estimate.health.suspects) == beacon_ids
    assert len(outcome.warnings) == len(beacon_ids)
    for beacon_id, warning in zip(beacon_ids, sorted(outcome.warnings), strict=True):
        assert warning.startswith(f"Beacon '{beacon_id}' ") and cause in warning


def test_a_clean_run_blames_nothing_and_checks_every_range(clean):
    health = clean.estimate.health
    assert not clean.warnings and not health.troubles
    assert health.fit.checked == len(DRIVE.ranges) > 3 * clean.mapper.counts().ranges_used
    assert health.fit.share > 0.99
    # Half of a normal's values lie within 0.674 sigma.
    assert health.fit.median_miss == pytest.approx(0.674 * WORLD.range_sigma, rel=0.2)


@pytest.mark.parametrize("is_surveyed", [False, True])
def test_shadows_and_drift_blame_no_beacon(is_surveyed):
    drive = Drive(replace(WORLD, flaws=("walls", "gyro", "delays", "heights")))
    outcome = solve(given=drive.survey if is_surveyed else {}, drive=drive)
    assert not outcome.estimate.health.troubles
    assert 0.6 < outcome.estimate.health.fit.share < 0.95


@pytest.mark.parametrize("is_surveyed", [False, True])
def test_a_moved_beacon_is_named_and_mapped_at_its_new_place(clean, tmp_path, is_surveyed):
    outcome = solve(moved(DRIVE, (2.0, -1.5)), DRIVE.survey if is_surveyed else {})
    assert_blames(outcome, [VICTIM], "may have been moved")
    beacons = exported(outcome.mapper, tmp_path)
    assert beacons[VICTIM].position
    assert shape_error(beacons, PLACES | {VICTIM: PLACES[VICTIM] + (2.0, -1.5)}) < 0.5
    assert outcome.path_error < 1.5 * clean.path_error


@pytest.mark.parametrize(("spoil", "cause"), [(frozen, "frozen"), (shared_id, "share this id")])
def test_a_frozen_beacon_or_two_with_one_id_barely_move_the_path(clean, tmp_path, spoil, cause):
    outcome = solve(spoil(DRIVE))
    assert_blames(outcome, [VICTIM], cause)
    assert outcome.path_error < 1.5 * clean.path_error
    beacons = exported(outcome.mapper, tmp_path)
    assert (VICTIM in beacons) == (spoil is frozen)
    assert shape_error(beacons) < 0.5


def test_a_beacon_that_roams_is_silenced_until_it_is_back(tmp_path):
    start, end = DRIVE.stamps[[len(DRIVE.stamps) // 4, 3 * len(DRIVE.stamps) // 5]]

    def roaming(reading):
        is_away = reading.beacon_id == VICTIM and start < reading.stamp < end
        return replace(reading, distance=reading.distance + is_away * 2 * np.sin(reading.stamp / 2))

    mapper = Mapper(SETTINGS)
    silenced, most_set_aside = [], 0
    for estimate in mapper.replay(DRIVE.odometry, list(map(roaming, DRIVE.ranges))):
        silenced.append(VICTIM in estimate.health.silenced)
        most_set_aside = max(most_set_aside, mapper.counts().dropped.get("range_suspect", 0))
    assert any(silenced) and not silenced[-1]
    # The ranges that showed it to be back were set aside when they came, and are now used.
    assert mapper.counts().dropped["range_suspect"] < most_set_aside
    assert "no one place" in mapper.estimate.health.suspects[VICTIM]
    assert shape_error(exported(mapper, tmp_path)) < 0.5


def test_a_beacon_that_is_moved_while_the_robot_stands_is_named():
    end = SHORT.odometry[-1]
    standing = [replace(end, stamp=end.stamp + tick / 10) for tick in range(1, 200)]
    latest = [each for each in SHORT.ranges if each.stamp > end.stamp - 0.6]
    repeated = [
        replace(each, stamp=each.stamp + 0.6 * turn, distance=np.hypot(*(SHORT.truth[-1, :2] - PLACES[each.beacon_id])))
        for turn in range(1, 33)
        for each in latest
    ]
    nearer = [
        replace(r, distance=r.distance - 2 * (r.beacon_id == VICTIM and r.stamp > end.stamp + 5)) for r in repeated
    ]
    outcome = solve(Log([*SHORT.odometry, *standing], [*SHORT.ranges, *nearer]), drive=SHORT)
    assert_blames(outcome, [VICTIM], "short while the robot stands")


def test_two_swapped_entries_are_both_named_and_exported_where_the_beacons_are(tmp_path):
    outcome = solve(given=swapped_survey(DRIVE))
    assert_blames(outcome, [VICTIM, OTHER], "swapped")
    assert f"'{OTHER}'" in outcome.estimate.health.suspects[VICTIM]
    for beacon_id, known in exported(outcome.mapper, tmp_path).items():
        assert known.position == pytest.approx(PLACES[beacon_id], abs=0.3)


@pytest.mark.parametrize("metres", [0.6, 4.0])
def test_a_beacon_that_is_far_from_its_survey_is_a_suspect_also_after_resuming(tmp_path, metres):
    survey = wrong_survey(DRIVE, metres)
    outcome = solve(given=survey)
    assert_blames(outcome, [VICTIM], "survey")
    mapped = exported(outcome.mapper, tmp_path)[VICTIM]
    assert np.hypot(*(mapped.position - PLACES[VICTIM])) < 4 * mapped.sigma < 2
    outcome.mapper.save(tmp_path / "run.npz")
    assert list(Mapper.load(tmp_path / "run.npz", SETTINGS.with_values(survey)).estimate.health.suspects) == [VICTIM]
    assert not Mapper.load(tmp_path / "run.npz", SETTINGS.with_values(DRIVE.survey)).estimate.health.suspects


def test_of_two_surveyed_beacons_that_disagree_neither_loses_its_survey():
    survey = wrong_survey(DRIVE, 2.0)
    outcome = solve(given=survey | {"beacons.x": survey["beacons.x"][:2], "beacons.y": survey["beacons.y"][:2]})
    assert set() < outcome.estimate.health.suspects.keys() <= {"0", VICTIM}
    assert not outcome.estimate.sensors.chain.rejected_entries


@pytest.mark.parametrize(
    "failing", ["integrity.suspects.most_pulled", "journal.Journal.amended", "smoother.Smoother._stepped"]
)
def test_a_check_or_a_repair_that_fails_costs_no_pose(monkeypatch, failing):
    def fail(*_):
        raise FloatingPointError("no luck")

    monkeypatch.setattr(f"nfisam_ros.mapping.{failing}", fail)
    outcome = solve(frozen(SHORT), drive=SHORT)
    (told,) = (warning for warning in outcome.warnings if "no luck" in warning)
    assert "Traceback" in told and "in fail" in told
    assert outcome.estimate.stamp == SHORT.stamps[-1]

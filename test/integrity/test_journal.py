"""The journal: repairs that can be withdrawn, replays of bounded work, and runs that go on as if unbroken."""

from dataclasses import replace

import numpy as np
import pytest
from frontend import frontend_support as lap
from integrity_support import DRIVE, SETTINGS, exported
from mishaps import VICTIM, carried, frozen, moved

from nfisam_ros.frontend.backlog import Backlog, Keyframe
from nfisam_ros.frontend.measurements import OdometryReading
from nfisam_ros.frontend.report import Report
from nfisam_ros.frontend.track import Waypoint
from nfisam_ros.inference.solver import Solver
from nfisam_ros.io.logs import Log
from nfisam_ros.mapper import Mapper
from nfisam_ros.mapping import smoother as smoothing
from nfisam_ros.mapping.journal import Journal, Repair
from nfisam_ros.mapping.smoother import UPDATE_WORK, Outcome
from nfisam_ros.mapping.solution import Solution

PLACED = lap.SURVEY | {"start.pose": [0, 0, 0]}


def roaming(drive):
    """From a quarter of the drive on, the beacon's ranges fit no one place."""
    start = drive.stamps[len(drive.stamps) // 4]
    shift = [2 * np.sin(each.stamp / 2) * (each.beacon_id == VICTIM and each.stamp > start) for each in drive.ranges]
    ranges = [replace(each, distance=each.distance + by) for each, by in zip(drive.ranges, shift, strict=True)]
    return Log(drive.odometry, ranges)


def play(mapper, readings):
    """As a node would, with no wait for a replay. Yields the index of the next reading after each update."""
    for index, reading in enumerate(readings, 1):
        lap.feed_in_order(mapper, [reading])
        if mapper.waiting_poses >= 4 or (isinstance(reading, OdometryReading) and round(10 * reading.stamp) % 50 == 0):
            mapper.update()
            yield index


def caught_up(smoother, setup):
    outcome = Outcome(Report())
    while smoother.can_replay:
        smoother = smoother.replayed(setup, outcome)
    assert not smoother.replay and not outcome.report.warnings
    return smoother


@pytest.fixture(scope="module")
def sound():
    return lap.solved(lap.odometry(50), lap.ranges(50), PLACED)


@pytest.mark.parametrize("remedy", ["silence", "forget", "remap", "unfreeze", "hold", "relocalise"])
def test_withdrawing_a_repair_gives_back_all_that_it_took(sound, remedy):
    before, setup = sound._smoother, sound._setup()
    repaired = caught_up(before.repaired([Repair(remedy, 300, "b")]), setup)
    assert repaired.current.counts["used"] < before.current.counts["used"] or repaired.current.chain.rejected_entries
    assert sum(repaired.current.counts.values()) == before.current.counts["used"]
    undone = caught_up(repaired.repaired(repaired.journal.repairs), setup)
    assert undone.current.counts == before.current.counts and undone.path.stamps == before.path.stamps
    assert not undone.current.chain.rejected_entries
    for variable in ("Lb", before.current.chain.ends[-1][0]):
        old, new = (each.current.solver.posterior.recent[variable] for each in (before, undone))
        assert (np.abs(new.mean(0) - old.mean(0)) < 0.5 * old.std(0)).all()
        assert new.std(0) == pytest.approx(old.std(0), rel=0.3)


def test_a_readmitted_beacon_gets_back_its_ranges_from_where_they_fitted_again(sound):
    before, setup = sound._smoother, sound._setup()
    silenced = caught_up(before.repaired([Repair("silence", 200, "b")]), setup)
    readmitted = caught_up(silenced.repaired([Repair("readmit", 350, "b")]), setup)
    ranges = [each for section in before.journal.sections for each in section.readings.ranges]
    serials = np.array([each.at.serial for each in ranges if each.beacon_ids == ("b",)])
    assert silenced.current.counts["range_suspect"] == (serials >= 200).sum()
    assert readmitted.current.counts["range_suspect"] == ((serials >= 200) & (serials < 350)).sum() > 0


@pytest.mark.parametrize("lag", [0, 20])
def test_the_journal_stops_growing(lag):
    solution = Solution.empty(SETTINGS)
    journal = Journal.starting_at(solution)
    for serial in range(2000):
        if journal.is_section_full:
            journal = journal.with_section().with_snapshot(-1, solution).trimmed(lag)
        journal = journal.plus(Backlog([Keyframe(Waypoint(serial, serial, np.zeros(3)), np.eye(3))]))
        journal = journal if serial % 100 else journal.amended(Repair("remap", serial, "a"))
    assert lag <= sum(len(section.readings.keyframes) for section in journal.sections) <= (64 if lag else 256)
    assert len(journal.repairs) <= 3


@pytest.mark.parametrize(
    ("log", "is_moment"),
    [
        (moved(DRIVE), lambda mapper: mapper.estimate.stamp > DRIVE.stamps[len(DRIVE.stamps) * 11 // 20]),
        (moved(DRIVE), lambda mapper: mapper.estimate.health.suspects and mapper.estimate.is_provisional),
        (frozen(DRIVE), lambda mapper: mapper.estimate.health.suspects and not mapper.estimate.is_provisional),
        (roaming(DRIVE), lambda mapper: mapper.estimate.health.silenced and not mapper.estimate.is_provisional),
        (carried(DRIVE)[0], lambda mapper: mapper.estimate.health.contradiction),
    ],
    ids=["before a repair", "during its replay", "frozen", "set aside", "lost"],
)
def test_a_resumed_run_goes_on_as_the_unbroken_one(log, is_moment, tmp_path):
    readings, unbroken, saves = log.readings(), Mapper(SETTINGS), {}
    for index in play(unbroken, readings):
        if not saves and is_moment(unbroken):
            saves[index] = unbroken.estimate
            unbroken.save(tmp_path / "run.npz")
    ((index, then),) = saves.items()
    resumed = Mapper.load(tmp_path / "run.npz", SETTINGS)
    assert resumed.estimate.health == then.health
    assert resumed.drain_warnings() == then.health.troubles
    list(play(resumed, readings[index:]))
    ours, theirs = resumed.update(flush=True), unbroken.update(flush=True)
    assert ours.health == theirs.health and ours.health.fit.checked == theirs.health.fit.checked
    assert resumed.counts() == unbroken.counts() and ours.stamps == theirs.stamps
    np.testing.assert_allclose(ours.path[1], theirs.path[1], atol=1e-6)
    assert ours.calibration == pytest.approx(theirs.calibration)
    placed = {beacon_id for beacon_id, known in exported(resumed, tmp_path).items() if known.position}
    assert placed == ours.beacons.keys() - theirs.health.silenced


def test_a_run_that_is_resumed_over_and_over_learns_as_the_unbroken_one(tmp_path):
    readings = Log(lap.odometry(25), lap.ranges(25)).readings()
    unbroken, resumed, first, sigmas = Mapper(SETTINGS), Mapper(SETTINGS), 0, set()
    for index in play(unbroken, readings):
        list(play(resumed, readings[first:index]))
        if first:  # After one reading alone, nothing shows that the next follows it.
            resumed.save(tmp_path / "run.npz")
            resumed = Mapper.load(tmp_path / "run.npz", SETTINGS)
        first = index
        assert resumed.estimate.sensors.noise.shared_variance == unbroken.estimate.sensors.noise.shared_variance
        sigmas.add(resumed.estimate.sensors.noise.shared_variance)
    assert len(sigmas) > 2
    np.testing.assert_allclose(resumed.estimate.path[1], unbroken.estimate.path[1], atol=1e-6)


def test_other_parameters_keep_a_silenced_beacon_off_the_map(sound, tmp_path):
    sound.save(tmp_path / "run.npz")
    mapper = Mapper.load(tmp_path / "run.npz")
    mapper._monitor.beacons.silenced, mapper._monitor.beacons.suspects = {"b"}, {"b": "is faulty."}
    mapper._monitor.report.fault("odometry", "The odometry is at fault.")
    mapper._smoother = mapper._smoother.repaired([Repair("silence", 300, "b")])
    mapper.save(tmp_path / "run.npz")
    resumed = Mapper.load(tmp_path / "run.npz", lap.settings(PLACED | {"odometry.rotation_noise": 0.02}))
    *_, estimate = resumed.replay(lap.odometry(55, 50.1), lap.ranges(55, 50))
    assert estimate.health.troubles == ["Beacon 'b' is faulty."]
    assert resumed.counts().dropped["range_suspect"] > 0


def test_a_replay_is_spread_over_updates_which_go_on_with_new_readings(monkeypatch):
    mapper, calls, update = lap.solved(lap.odometry(100), lap.ranges(100), PLACED), [], Solver.update
    mapper._smoother = mapper._smoother.repaired([Repair("silence", 0, "b")])
    monkeypatch.setattr(Solver, "update", lambda *both: calls.append(None) or update(*both))
    estimates, begin = [], 100
    while mapper.has_work:
        calls.clear()
        lap.feed(mapper, lap.odometry(begin + 2, begin + 0.1), lap.ranges(begin + 2, begin))
        estimates.append(mapper.update())
        begin += 2
        assert 0 < len(calls) <= UPDATE_WORK + 1 and lap.robot_error(mapper) < 0.3
    assert len(estimates) > 2 and [each.is_provisional for each in estimates[-2:]] == [True, False]
    assert estimates[-1].stamp > estimates[0].stamp
    assert lap.path_error(mapper) < 0.3


def test_a_run_that_calls_for_replay_after_replay_is_solved_again_only_so_often(monkeypatch):
    monkeypatch.setattr(smoothing, "_MOST_CREDIT", 30)
    mapper, calls, update = lap.solved(lap.odometry(40), lap.ranges(40), PLACED), [], Solver.update
    monkeypatch.setattr(Solver, "update", lambda *both: calls.append(None) or update(*both))
    for _ in range(20):
        mapper._smoother = mapper._smoother.repaired([Repair("unfreeze", 0, "none")])
        mapper.update(flush=True)
    assert 0 < len(calls) <= 30
    assert sum("not solved again" in warning for warning in mapper.drain_warnings()) == 1
    list(mapper.replay(lap.odometry(45, 40.1), lap.ranges(45, 40)))
    assert lap.path_error(mapper) < 0.3


@pytest.mark.parametrize("place", ["solution.Solution.counting", "publisher.Publisher.follow"])
def test_an_interrupt_after_the_solvers_update_counts_the_batch_once(monkeypatch, tmp_path, place):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    broken, unbroken = (lap.solved(lap.odometry(3), lap.ranges(3), PLACED) for _ in range(2))
    for mapper in (broken, unbroken):
        lap.feed(mapper, lap.odometry(8, 3.1), lap.ranges(8, 3))
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(f"nfisam_ros.mapping.{place}", interrupt)
        broken.update()
    broken.save(tmp_path / "run.npz")
    resumed = Mapper.load(tmp_path / "run.npz", lap.settings(PLACED))
    ours, theirs = resumed.update(flush=True), (unbroken.update(), unbroken.update(flush=True))[1]
    assert resumed.counts() == unbroken.counts() and ours.stamps == theirs.stamps
    assert len(ours.posterior.root.factors) == len(theirs.posterior.root.factors)

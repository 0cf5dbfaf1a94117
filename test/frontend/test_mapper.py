"""The mapper as a long-running node uses it."""

import threading

import numpy as np
import pytest
from frontend_support import START, SURVEY, feed, odometry, path_error, ranges, robot_error, settings, truth

from nfisam_ros.frontend.following import follow_mode
from nfisam_ros.frontend.measurements import RangeReading
from nfisam_ros.graph import se2
from nfisam_ros.graph.ranges import Range
from nfisam_ros.inference.solver import Solver
from nfisam_ros.mapper import Mapper
from nfisam_ros.mapping import checkpoint

PLACED = SURVEY | {"start.pose": [0, 0, 0]}


@pytest.fixture
def mapper():
    mapper = feed(Mapper(settings(PLACED)), odometry(3), ranges(3))
    mapper.update()
    return mapper


def test_a_used_range_does_not_wait_for_a_keyframe():
    mapper = feed(Mapper(settings()), odometry(0.3))
    mapper.update()
    assert not mapper.has_work
    mapper.add_range(RangeReading(START + 0.25, "a", 5.0, arrival=7.0))
    assert mapper.waiting_poses == 0
    estimate = mapper.update()
    (used,) = estimate.ranges
    assert used.arrival == 7.0
    assert estimate.latest_ranges == (used,)
    assert estimate.tag_position(used) == pytest.approx(truth(START + 0.25)[:2], abs=1e-3)


def test_readings_and_the_pose_go_on_during_a_long_update(mapper, monkeypatch):
    inside, release, update = threading.Event(), threading.Event(), Solver.update

    def slow(solver, factors):
        inside.set()
        assert release.wait(60)
        return update(solver, factors)

    monkeypatch.setattr(Solver, "update", slow)
    worker = threading.Thread(target=feed(mapper, odometry(5, 3.1), ranges(5, 3)).update)
    worker.start()
    assert inside.wait(60)
    before = mapper.robot()
    robot = feed(mapper, odometry(9, 5.1), ranges(9, 5)).robot()
    release.set()
    worker.join()
    assert robot.stamp == START + 9
    np.testing.assert_allclose(robot.map_T_odom, before.map_T_odom, atol=1e-9)
    assert np.trace(robot.covariance) > np.trace(before.covariance)
    mapper.update()
    assert robot_error(mapper) < 0.15


def test_updates_go_on_during_a_long_save_which_holds_the_run_as_it_was(mapper, monkeypatch, tmp_path):
    inside, release, state = threading.Event(), threading.Event(), checkpoint.encode

    def slow(*parts):
        inside.set()
        assert release.wait(60)
        return state(*parts)

    monkeypatch.setattr(checkpoint, "encode", slow)
    before, saver = mapper.estimate, threading.Thread(target=mapper.save, args=[tmp_path / "run.npz"])
    saver.start()
    assert inside.wait(60)
    assert feed(mapper, odometry(9, 3.1), ranges(9, 3)).update().stamp > before.stamp
    release.set()
    saver.join()
    resumed = Mapper.load(tmp_path / "run.npz", settings(PLACED))
    assert resumed.estimate.stamps == before.stamps
    list(resumed.replay(odometry(9, 3.1), ranges(9, 3)))
    assert path_error(resumed) < 0.15


def test_after_a_device_failure_the_same_batch_runs_on_the_cpu(mapper, monkeypatch):
    update, before = Solver.update, mapper.estimate

    def failing(solver, factors):
        if solver.device != "cpu":
            raise RuntimeError("CUDA error: out of memory")
        return update(solver, factors)

    monkeypatch.setattr(Solver, "update", failing)
    mapper._smoother.current.solver.device = "cuda"
    waiting = feed(mapper, odometry(8, 3.1), ranges(8, 3)).waiting_ranges
    with pytest.raises(RuntimeError):
        mapper.update()
    assert mapper.estimate is before
    assert mapper.device == "cpu"
    assert len(mapper.update().ranges) == waiting > 0
    assert path_error(mapper) < 0.2


def test_a_batch_that_keeps_failing_loses_its_ranges_and_not_its_motion(mapper, monkeypatch):
    update = Solver.update

    def failing(solver, factors):
        if any(isinstance(factor, Range) for factor in factors):
            raise FloatingPointError
        return update(solver, factors)

    monkeypatch.setattr(Solver, "update", failing)
    feed(mapper, odometry(8, 3.1), ranges(8, 3))
    poses, waiting = len(mapper.estimate.stamps) + mapper.waiting_poses, mapper.waiting_ranges
    for _ in range(2):
        with pytest.raises(FloatingPointError):
            mapper.update()
    assert list(mapper.update().stamps) == [f"X{index}" for index in range(poses)]
    assert mapper.counts().dropped["range_solver_failure"] == waiting
    assert robot_error(mapper) < 0.5


def test_only_live_settings_change_a_running_mapper(mapper):
    mapper.apply(settings({"range.sigma": 2.0, "range.scale": 5.0}))
    feed(mapper, odometry(6, 3.1), [RangeReading(START + 6, "a", 10.0)])
    (used,) = mapper.update().ranges
    assert (used.factor.sigma, used.factor.distance) == pytest.approx((2.0, 10.0), abs=0.01)


def test_under_a_lag_the_path_and_the_checkpoint_stop_growing(tmp_path):
    limits = {"solver.lag_poses": 20, "solver.max_root_poses": 30, "keyframe.history": 20, "solver.particles": 200}
    mapper = Mapper(settings(PLACED | limits))

    def sizes_after_lap(begin):
        list(mapper.replay(odometry(begin + 99.9, begin), ranges(begin + 99.9, begin, rate=1), 10))
        mapper.save(tmp_path / "run")
        return len(mapper.estimate.stamps), (tmp_path / "run").stat().st_size

    (poses, _), (later_poses, size) = map(sizes_after_lap, (0, 100))
    assert later_poses <= poses + 1
    stamps = mapper.estimate.path[0]
    assert stamps[0] == START
    assert np.diff(stamps).max() < 15
    assert path_error(mapper) < 0.3
    # The journal is full only in the second lap.
    assert sizes_after_lap(200)[1] < 1.3 * size


def test_the_followed_mode_changes_only_for_a_clearly_heavier_one():
    rng, places, pose, sides = np.random.default_rng(0), np.array([[0, 3, 0.5], [0, -3, -0.5]]), None, []
    for weight in (0.55, 0.45, 0.52, 0.42, 0.3, 0.45, 0.55, 0.8):
        samples = places[(np.arange(1000) >= 1000 * weight).astype(int)] + rng.normal(0, 0.05, (1000, 3))
        pose = follow_mode(samples, pose).mean
        sides.append(round(pose[1]))
    assert sides == [3, 3, 3, 3, -3, -3, -3, 3]


@pytest.mark.parametrize("half_arc", [np.pi, 1.0])
def test_the_pose_on_a_ring_is_on_the_ring_and_stays_put(half_arc):
    rng, poses = np.random.default_rng(0), [None]
    for _ in range(10):
        points = rng.normal(5, 0.1, 1000) * np.exp(1j * rng.uniform(-half_arc, half_arc, 1000))
        samples = np.column_stack([points.real, points.imag, se2.wrap(np.angle(points) + 1)])
        poses.append(follow_mode(samples, poses[-1]).mean)
    positions = np.array(poses[1:])[:, :2]
    assert np.abs(np.linalg.norm(positions, axis=1) - 5).max() < 0.35
    assert np.linalg.norm(np.diff(positions, axis=0), axis=1).max() < 1.5


def test_a_heading_that_is_unknown_does_not_flicker():
    rng, yaws, pose = np.random.default_rng(0), [], None
    for _ in range(8):
        pose = follow_mode(
            np.column_stack([rng.normal(0, 0.1, (1000, 2)), rng.uniform(-np.pi, np.pi, 1000)]), pose
        ).mean
        yaws.append(pose[2])
    assert np.abs(se2.wrap(np.diff(yaws))).max() < 0.6


def test_a_single_blob_is_followed_by_its_mean():
    for seed in range(20):
        samples = np.random.default_rng(seed).normal([1, 2, 0], [1, 0.1, 0.05], (1000, 3))
        np.testing.assert_allclose(follow_mode(samples, samples[0]).mean, samples.mean(0), atol=0.01)

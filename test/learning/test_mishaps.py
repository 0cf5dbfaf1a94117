"""What goes wrong on a drive, while the sensors are being learned."""

from dataclasses import replace

import numpy as np
import pytest
from frontend.frontend_support import START, SURVEY, feed_in_order, odometry, ranges, robot_error
from learning_support import SETTINGS

from nfisam_ros.mapper import Mapper


def drive(mapper, *streams):
    for reading in sorted((reading for stream in streams for reading in stream), key=lambda each: each.stamp):
        feed_in_order(mapper, [reading])
        if mapper.waiting_poses >= 3:
            mapper.update()
    return mapper


def climbing(seconds):
    """The robot rises by a metre, from 10 s on."""
    return [replace(each, height=float(np.clip((each.stamp - START - 10) / 5, 0, 1))) for each in odometry(seconds)]


@pytest.mark.parametrize("failing", ["learning.rounds.learn_noise", "smoother.Smoother._stepped"])
def test_learning_that_always_fails_costs_no_pose_and_no_range(monkeypatch, failing):
    def fail(*_):
        raise FloatingPointError("no luck")

    monkeypatch.setattr(f"nfisam_ros.mapping.{failing}", fail)
    mapper = drive(Mapper(SETTINGS), climbing(20), ranges(20))
    assert mapper.update(flush=True).stamp == START + 20
    assert "range_solver_failure" not in mapper.counts().dropped
    assert 1 <= sum("no luck" in warning and "in fail" in warning for warning in mapper.drain_warnings()) <= 3


def test_one_range_that_reads_short_puts_no_good_ones_in_a_shadow():
    def shortened(reading):
        return replace(reading, distance=reading.distance - 1.5 * (20 < reading.stamp - START < 21.6))

    heard = [shortened(each) if each.beacon_id == "b" else each for each in ranges(45)]
    estimate = drive(Mapper(SETTINGS), odometry(45), heard).update(flush=True)
    assert not estimate.sensors.noise.shadowed
    assert estimate.calibration["range.outlier_probability"] < 0.1


def test_a_wrong_initial_pose_is_not_learned_as_shadows_and_an_offset():
    mapper = drive(Mapper(SETTINGS.with_values(SURVEY)), odometry(12), ranges(12))
    mapper.set_initial_pose(np.array([7.0, 7.0, 1.0]), 0.01 * np.eye(3))
    estimate = drive(mapper, odometry(42, 12.1), ranges(42, 12)).update(flush=True)
    assert robot_error(mapper) < 0.3
    assert abs(estimate.calibration["range.offset"]) < 0.2


def test_solving_again_does_not_return_to_a_device_that_has_failed(monkeypatch):
    def fail(*_):
        raise RuntimeError("the device is lost")

    monkeypatch.setattr("nfisam_ros.inference.solver.resolve_device", lambda _: "auto")
    mapper = feed_in_order(Mapper(SETTINGS), odometry(1))
    with monkeypatch.context() as patch, pytest.raises(RuntimeError):
        patch.setattr("nfisam_ros.inference.solver.Solver.update", fail)
        mapper.update()
    drive(mapper, climbing(15)[11:], ranges(15, 1))
    assert mapper.robot().height is not None
    assert mapper.device == "cpu"

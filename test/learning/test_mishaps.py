"""What goes wrong on a drive, while the sensors are being learned."""

from dataclasses import replace

import numpy as np
import pytest
from frontend.frontend_support import START, feed_in_order, odometry, ranges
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


@pytest.mark.parametrize("failing", ["learn_noise", "_solved_again"])
def test_learning_that_always_fails_costs_no_pose_and_no_range(monkeypatch, failing):
    def fail(*_):
        raise FloatingPointError("no luck")

    monkeypatch.setattr(f"nfisam_ros.learning.record.{failing}", fail)
    mapper = drive(Mapper(SETTINGS), climbing(20), ranges(20))
    assert mapper.update(flush=True).stamp == START + 20
    assert "range_solver_failure" not in mapper.counts().dropped
    assert 1 <= sum("no luck" in warning for warning in mapper.drain_warnings()) <= 3

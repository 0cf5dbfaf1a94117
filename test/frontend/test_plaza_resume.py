"""The real Plaza2 recording, from the gtsam wheel."""

import pytest
from frontend_support import restarted

from nfisam_ros.evaluation.metrics import path_error
from nfisam_ros.evaluation.plaza import PLAZA_PARAMETERS, plaza_log
from nfisam_ros.mapper import Mapper
from nfisam_ros.settings import Settings


def test_a_run_resumed_with_odometry_at_zero_ends_within_a_tenth_of_the_unbroken_error(tmp_path):
    pytest.importorskip("gtsam")
    log, settings = plaza_log(2), Settings().with_values({**PLAZA_PARAMETERS, "solver.particles": 400, "device": "cpu"})
    unbroken, checkpoint = Mapper(settings), tmp_path / "run.npz"
    half_way = log.odometry[len(log.odometry) // 2].stamp
    for estimate in unbroken.replay(log.odometry, log.ranges):
        if estimate.stamp > half_way and not checkpoint.exists():
            unbroken.save(checkpoint)
    resumed = Mapper.load(checkpoint, settings)
    back_up = resumed.estimate.stamp + 10
    odometry, ranges = ([each for each in stream if each.stamp > back_up] for stream in (log.odometry, log.ranges))
    list(resumed.replay(restarted(odometry), ranges))
    whole, broken = (path_error(*mapper.estimate.path, log.truth, align=True) for mapper in (unbroken, resumed))
    assert whole < 0.45
    assert broken < 1.1 * whole

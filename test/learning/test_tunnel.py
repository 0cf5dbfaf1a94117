"""A straight drive there and back, past beacons of unknown height, on odometry whose drift is unknown too."""

from dataclasses import replace

import pytest
from learning_support import SETTINGS

from nfisam_ros.evaluation.simulator import tunnel
from nfisam_ros.mapper import Mapper


@pytest.mark.parametrize("seed", [1, 3])
def test_odometrys_errors_do_not_pass_for_a_path_that_tells_the_walls_apart(seed):
    world = replace(tunnel(0.3, for_log=True), seed=seed)
    log, mapper = world.log(), Mapper(SETTINGS.with_values(world.parameters()))
    for estimate in mapper.replay(log.odometry, log.ranges, poses_per_update=2):
        assert estimate.unresolved == list(estimate.beacons)
    assert len(estimate.unresolved) == world.beacons

"""Users' checkpoints must outlive upgrades, so one of each version is kept, and is never written again.

When a new version is released, `python -m frontend.test_checkpoint_versions`, in `test`, adds its file.
"""

from pathlib import Path

import numpy as np
import pytest
from frontend.frontend_support import (
    START,
    SURVEY,
    beacon_error,
    feed,
    odometry,
    path_error,
    ranges,
    restarted,
    settings,
    solved,
    truth,
)

from nfisam_ros.frontend.measurements import RangeReading
from nfisam_ros.graph.tree import walk
from nfisam_ros.inference.state import serialization
from nfisam_ros.inference.state.leaves import is_beacon_leaf
from nfisam_ros.mapper import Mapper
from nfisam_ros.mapping.checkpoint import VERSION
from nfisam_ros.mapping.journal import Repair

# One beacon is surveyed, one stays a ring, and a hint and ranges are left waiting.
# In version 1 the ring forces a trained flow. From version 2 on it is a leaf of a Gaussian root.
# From version 3 on, a repair is in the journal, and its replay has yet to begin.
VALUES = {name: value[:1] if isinstance(value, list) else value for name, value in SURVEY.items()} | {
    "start.pose": [0, 0, 0],
    "start.position_sigma": 0.02,
    "start.yaw_sigma": 0.01,
    "range.estimate_scale": True,
    "keyframe.distance": 1.5,
    "solver.particles": 200,
    "solver.clique_poses": 4,
    "solver.max_root_poses": 14,
}


def fixture_path(version):
    return Path(__file__).with_name(f"checkpoint_v{version}.npz")


@pytest.mark.parametrize("version", range(1, VERSION + 1))
def test_a_checkpoint_of_each_version_opens_and_goes_on(version):
    mapper = Mapper.load(fixture_path(version), settings(VALUES))
    assert mapper.estimate.unresolved == ["ring"]
    assert mapper.waiting_ranges > 0
    list(mapper.replay(restarted(odometry(40, 30.1)), ranges(40, 30.1)))
    stamps = mapper.estimate.path[0]
    assert (stamps[0], stamps[-1]) == (START, START + 40)
    assert path_error(mapper) < 0.3
    assert beacon_error(mapper) < 0.4
    assert mapper.estimate.posterior.sample(100)["X0"].mean(0) == pytest.approx(np.zeros(3), abs=0.05)


def test_the_checkpoint_of_version_2_holds_a_gaussian_root_with_a_leaf():
    root = Mapper.load(fixture_path(2), settings(VALUES)).estimate.posterior.root
    assert root.is_gaussian
    assert [clique.frontals for clique in walk(root.children) if is_beacon_leaf(clique)] == [("Lring",)]


def test_the_checkpoint_of_version_3_holds_a_repair_and_its_replay():
    mapper = Mapper.load(fixture_path(3), settings(VALUES))
    assert mapper.estimate.is_provisional
    assert not mapper.update(flush=True).is_provisional
    assert mapper.counts().dropped["range_suspect"] > 0


def test_what_version_2_had_learned_holds_and_its_readings_can_be_solved_again():
    """This one was saved after 40 s among the surveyed beacons, with every sensor left to be learned."""
    mapper = Mapper.load(Path(__file__).with_name("checkpoint_v2_learning.npz"))
    assert mapper.estimate.calibration["range.sigma"] < 0.2
    assert mapper.estimate.calibration["odometry.rotation_noise"] < mapper.settings.odometry.rotation_noise
    ranges_used = mapper.counts().ranges_used
    mapper._smoother = mapper._smoother.repaired([Repair("silence", 0, "c")])
    assert "c" not in mapper.update(flush=True).beacons
    assert mapper.counts().ranges_used + mapper.counts().dropped["range_suspect"] == ranges_used
    assert path_error(mapper) < 0.3


def test_both_parts_of_an_older_checkpoint_are_migrated(monkeypatch):
    tops = []
    monkeypatch.setattr(serialization, "MIGRATIONS", [*serialization.MIGRATIONS, lambda table: tops.append(table[0])])
    monkeypatch.setattr(serialization, "VERSION", VERSION + 1)
    assert Mapper.load(fixture_path(1), settings(VALUES)).estimate.unresolved == ["ring"]
    assert [top.kind for top in tops] == ["Run", "SolverState"]


if __name__ == "__main__":
    vague = [RangeReading(START + second, "ring", 60.0, sigma=8.0) for second in range(28)]
    run = solved(odometry(28), [*ranges(28), *vague], VALUES)
    feed(run, odometry(30, 28.1), ranges(30, 28)).set_initial_pose(truth(START + 30), 0.1 * np.eye(3))
    run._smoother = run._smoother.repaired([Repair("silence", 200, "ring")])
    run.save(fixture_path(VERSION))

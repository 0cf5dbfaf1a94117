"""The real node with a fleet, and a second node that localises in its map."""

import numpy as np
import pytest
from rclpy.qos import QoSProfile
from rig import Rig
from walk import START, Walk, fleet_log

from nfisam_ros.cli.main import main
from nfisam_ros.frontend.measurements import planar_pose, seconds_of
from nfisam_ros.ros.fleet import MOST_AT_ONCE

pytestmark = pytest.mark.usefixtures("ros")
WALK = Walk(seconds=16, rate=15)
LOG = fleet_log(WALK, {"amy": ("range", "odometry"), "late": ("range", "odometry"), "tag": ("range",)})


def miss(rig, topic, robot):
    message, truth = rig.latest(topic), LOG.robots[robot].truth
    true = np.interp(seconds_of(message.header.stamp), truth[:, 0], truth[:, 1:3] @ [1, 1j])
    return abs(planar_pose(message.pose.pose)[:2] @ [1, 1j] - true)


def play(rig, pairs):
    for robot, reading in pairs:
        rig.send(reading, robot)
        rig.spin(0.004)


def test_robots_join_in_their_namespaces_and_another_node_localises_in_the_map(tmp_path):
    values = {"fleet.robots": ["*"], "fleet.tags": ["tag*"], "node.checkpoint": str(tmp_path / "run.npz")}
    topics = ["nfisam/samples", "nfisam/accuracy", "/tf", *(f"{robot}/nfisam/pose" for robot in LOG.robots)]
    pairs = list(zip(*LOG.readings_by_robot(), strict=True))
    with Rig(tmp_path / "fleet", values | WALK.survey, topics) as rig:
        rig.add_robot("amy", QoSProfile(depth=1000))
        rig.add_robot("tag")
        rig.start()
        rig.wait_for_robots()
        play(rig, [(robot, each) for robot, each in pairs if robot != "late" and each.stamp < START + 6])
        rig.add_robot("late")
        rig.wait_for_robots()
        play(rig, [(robot, each) for robot, each in pairs if each.stamp >= START + 6])
        for robot in LOG.robots:
            rig.wait_for(lambda: rig.stamp(f"{robot}/nfisam/pose") > START + 15.5, f"{robot}'s last pose")  # noqa: B023
            assert miss(rig, f"{robot}/nfisam/pose", robot) < 0.6
        rig.next_report()
        assert {f"robot {robot}" for robot in LOG.robots} <= rig.statuses.keys()
        assert rig.diagnostic("failures") == rig.diagnostic("dropped.unreadable") == "0"
        frames = {(each.header.frame_id, each.child_frame_id) for own in rig.messages("/tf") for each in own.transforms}
        assert {("map", "amy/odom"), ("map", "late/odom"), ("map", "tag/base_link")} <= frames
        (heard,) = rig.client.get_subscriptions_info_by_topic(f"{rig.namespace}/amy/range")
        assert heard.qos_profile.reliability == QoSProfile(depth=1).reliability

        def colours():
            return {(m.color.r, m.color.g, m.color.b) for m in rig.latest("nfisam/samples").markers if m.ns == "robot"}

        rig.wait_for(lambda: len(colours()) == 3, "a colour for each robot")
        grid = rig.latest("nfisam/accuracy")
        assert len(grid.data) == grid.info.width * grid.info.height and 10 < np.median(grid.data) < 50

        values, readings = {"input.map_topic": f"{rig.namespace}/nfisam/map"}, LOG.robots["amy"].readings()
        with Rig(tmp_path / "own", values, ["nfisam/pose", "nfisam/path"]) as own:
            own.start()
            play(own, [("", each) for each in readings if each.stamp < START + 14])
            # The readings outrun the worker, and only a pose made after the join is in the map's frame.
            own.wait_for(lambda: any(each.header.frame_id == "map" for each in own.messages("nfisam/path")), "the join")
            play(own, [("", each) for each in readings if each.stamp >= START + 14])
            own.wait_for(lambda: own.stamp("nfisam/pose") > START + 15.5, "the last pose")
            assert own.latest("nfisam/pose").header.frame_id == "map" and miss(own, "nfisam/pose", "amy") < 0.6
        assert rig.stop() == 0
    assert main(["report", str(tmp_path / "run.npz")]) == 0 and '"name":"late"' in (tmp_path / "run.html").read_text()


def test_one_tag_beyond_the_limit_is_refused_by_name_and_the_others_join(tmp_path):
    tags = [f"tag{number}" for number in range(MOST_AT_ONCE + 1)]
    with Rig(tmp_path, {"fleet.robots": ["*"], "fleet.tags": ["tag*"]} | WALK.survey, []) as rig:
        for tag in tags:
            rig.add_robot(tag)
        rig.start()
        rig.wait_for(lambda: any("is refused" in each.message for each in rig.statuses.values()), "the refusal")
        rig.next_report()
        (left_out,) = (tag for tag in tags if f"robot {tag}" not in rig.statuses)
        assert f"{left_out!r} is refused: one node carries at most {MOST_AT_ONCE}" in rig.statuses["input"].message
        assert rig.stop() == 0

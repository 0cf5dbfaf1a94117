"""A clock that is set back while the node runs, as NTP does."""

import math
from dataclasses import replace

from ros_support import END, START, beacon_errors, between, drive


def test_the_map_stays_in_use_and_the_pose_follows_the_new_clock(make_rig):
    rig = make_rig()
    rig.start()
    drive(rig, between(0, 30))
    drive(rig, [replace(each, stamp=each.stamp - 3) for each in between(30, math.inf)])
    assert "clock was set back" in rig.log and "The old run" not in rig.log
    assert rig.path()[0][0] == START and max(beacon_errors(rig)) < 0.6
    assert abs(rig.stamp("nfisam/pose") - (END - 3)) < 1e-4

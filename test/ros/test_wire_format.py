"""The bytes that NumPy writes, read back by rclpy."""

import numpy as np
import pytest
from geometry_msgs.msg import Point, PoseArray, PoseStamped, Vector3
from nav_msgs.msg import Path
from rclpy.serialization import deserialize_message
from std_msgs.msg import ColorRGBA, Header
from visualization_msgs.msg import Marker, MarkerArray

from nfisam_ros.ros import cdr
from nfisam_ros.ros.messages import set_pose, time_message


@pytest.mark.parametrize("count", [0, 1, 2, 7])
@pytest.mark.parametrize("frame", [*("m" * length for length in range(9)), "kärta"])
def test_rclpy_reads_the_same_messages_at_every_alignment(frame, count):
    rng, header = np.random.default_rng(count), Header(stamp=time_message(12.5), frame_id=frame)
    stamps, poses = 1.7e9 + np.arange(count) / 8, rng.normal(size=(count, 3))
    stamped = [PoseStamped(header=Header(stamp=time_message(stamp), frame_id=frame)) for stamp in stamps]
    lifted = rng.normal(size=(count, 3))
    for message, pose, (height, *tilt) in zip(stamped, poses, lifted, strict=True):
        set_pose(message.pose, pose, height, tilt)

    path = deserialize_message(cdr.path(header, stamps, poses, lifted), Path)
    cloud = deserialize_message(cdr.pose_array(header, poses, lifted), PoseArray)
    assert [path.header, cloud.header] == [header, header]
    assert [each.header for each in path.poses] == [each.header for each in stamped]
    assert [each.pose for each in path.poses] == cloud.poses
    assert np.allclose([numbers(pose) for pose in cloud.poses], [numbers(each.pose) for each in stamped])

    fields = {"header": header, "ns": frame, "text": frame, "color": ColorRGBA(r=0.5, a=1.0), "scale": Vector3(x=0.1)}
    drawings = [(Marker(id=index, type=Marker.POINTS, **fields), poses[index:]) for index in range(3)]
    markers = deserialize_message(cdr.marker_array(drawings), MarkerArray).markers
    for marker, points in drawings:
        marker.points = [Point(x=x, y=y, z=z) for x, y, z in points.tolist()]
    assert markers == [marker for marker, _ in drawings]


def numbers(pose):
    place, turn = pose.position, pose.orientation
    return [place.x, place.y, place.z, turn.x, turn.y, turn.z, turn.w]

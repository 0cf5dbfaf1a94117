"""What is drawn of a site with more beacons than a message should hold in full."""

import numpy as np
from ros_support import KNOWN_SENSORS
from std_msgs.msg import Header

from nfisam_ros.frontend.measurements import OdometryReading, RangeReading
from nfisam_ros.graph import se2
from nfisam_ros.mapper import Mapper
from nfisam_ros.ros.markers import Painter
from nfisam_ros.ros.messages import beacons_message
from nfisam_ros.settings import Settings

SURVEYED = {f"s{index}": (3.0 * (index % 10), 3.0 * (index // 10) + 5) for index in range(60)}


def test_a_large_site_shows_every_beacon_in_a_bounded_number_of_points():
    x, y = zip(*SURVEYED.values(), strict=True)
    values = {"beacons.ids": list(SURVEYED), "beacons.x": x, "beacons.y": y, "start.pose": [0, 0, 0]}
    values |= {"keyframe.distance": 0.5, "range.sigma": 0.1, "range.outlier_probability": 0.0}
    values |= KNOWN_SENSORS | {"beacons.z": 1.5, "sensor.z": 1.5}
    odometry = [OdometryReading(100 + tick / 10, se2.exp(tick * np.array([0.1, 0, 0.01]))) for tick in range(500)]
    ranges = [
        RangeReading(at.stamp, beacon_id, float(np.hypot(*(at.pose[:2] - place))))
        for at, (beacon_id, place) in zip(odometry[1::4], SURVEYED.items(), strict=False)
    ]
    ranges += [RangeReading(at.stamp, f"ring{index}", 7.0) for index, at in enumerate(odometry[350:490])] * 2
    *_, estimate = Mapper(Settings().with_values(values)).replay(odometry, ranges)

    drawings = Painter().draw(Header(), estimate, 1000)
    labels = [marker.text for marker, _ in drawings if marker.ns == "labels"]
    texts = [marker for marker, _ in drawings if marker.type == marker.TEXT_VIEW_FACING]
    assert all(0.2 < marker.scale.x / marker.scale.z < 0.6 for marker in texts)
    clouds = dict(zip(labels, (points for marker, points in drawings if marker.ns == "beacons"), strict=True))
    assert len(clouds) == 200
    assert sum(map(len, clouds.values())) < 55_000
    for beacon in beacons_message(Header(), estimate).beacons:
        assert beacon.resolved == (beacon.id in SURVEYED)
        if beacon.resolved:
            (mode,) = beacon.modes
            places = [(mode.mean.x, mode.mean.y, mode.mean.z), clouds[beacon.id].mean(0)]
            np.testing.assert_allclose(places, [(*SURVEYED[beacon.id], 1.5)] * 2, atol=0.05)
        else:
            assert len(clouds[beacon.id]) >= 200
            assert np.ptp(clouds[beacon.id][:, :2], axis=0).min() > 13

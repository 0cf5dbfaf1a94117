"""Real bags, written by rosbags. The drivers' types keep only the fields that matter, named and typed as theirs."""

from pathlib import Path

import numpy as np
from rosbags import rosbag1, rosbag2
from rosbags.interfaces import Nodetype
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from nfisam_ros.frontend.frames import ODOMETRY
from nfisam_ros.io.bags.types import BEACON_RANGE_FIELDS
from nfisam_ros.io.parameter_files import read_parameter_file
from nfisam_ros.settings import Settings
from nfisam_ros.settings.input import BEACON_RANGE

ROOT = Path(__file__).parents[2]
HEADER = "std_msgs/Header header;"
DEFINITIONS = {
    BEACON_RANGE: BEACON_RANGE_FIELDS,
    "tf2_msgs/msg/TFMessage": "geometry_msgs/TransformStamped[] transforms",
    "nlink_parser/msg/LinktrackNode2": "uint8 role;uint8 id;float32 dis",
    "nlink_parser/msg/LinktrackNode5": "uint8 role;uint32 id;float32 dis",
    "nlink_parser/msg/LinktrackNodeframe2": "uint8 id;LinktrackNode2[] nodes",
    "nlink_parser/msg/LinktrackNodeframe3": "uint8 id;LinktrackNode2[] nodes",
    "nlink_parser/msg/LinktrackNodeframe5": "uint32 id;LinktrackNode5[] nodes",
    "nlink_parser/msg/LinktrackTagframe0": "uint8 id;float32[8] dis_arr",
    "dwm1001_ros_interfaces/msg/Anchor": "string id;geometry_msgs/Point location;float64 dist",
    "dwm1001_ros_interfaces/msg/UWBMeas": "dwm1001_ros_interfaces/Anchor[] measurements",
    "marvelmind_ros2_msgs/msg/BeaconDistance": "uint8 address_hedge;uint8 address_beacon;float64 distance_m",
    "gtec_msgs/msg/Ranging": "int16 anchor_id;int16 tag_id;int32 range",
    "old_gtec_msgs/msg/Ranging": "int16 anchorId;int16 tagId;int32 range",
    "mrpt_msgs/msg/SingleRangeBeaconObservation": "float64 range;int32 id",
    "mrpt_msgs/msg/ObservationRangeBeacon": HEADER
    + "geometry_msgs/Pose sensor_pose_on_robot;float64 sensor_std_range;SingleRangeBeaconObservation[] sensed_data",
    "uwb_msgs/msg/RangeStamped": HEADER + "float32 range;uint64 from_id;uint64 to_id;float32 covariance",
    "ros_acomms_msgs/msg/AcousticRange": HEADER + "int16 src;int16 dest;float32 range_m",
    "cf_msgs/msg/Tdoa": HEADER + "int32 idA;int32 idB;float32 data",
}
STAMPED = {"header": {"stamp": {"sec": 7, "nanosec": 500_000_000}}}
ODOM = "/odom", ODOMETRY, STAMPED | {"pose": {"pose": {"position": {"x": 3.0}, "orientation": {"z": 1.0}}}}


def typestore(store):
    types = get_typestore(store)
    for name, fields in DEFINITIONS.items():
        types.register(get_types_from_msg(fields.replace(";", "\n"), name))
    return types


ROS1, ROS2 = typestore(Stores.ROS1_NOETIC), typestore(Stores.ROS2_HUMBLE)


def build(name, values, types=ROS2):
    """A message with these values, and zeros elsewhere."""

    def field(node, detail, value):
        if node == Nodetype.NAME:
            return build(detail, value or {}, types)
        if node == Nodetype.BASE:
            return value or ("" if detail[0] == "string" else 0)
        if node == Nodetype.ARRAY:
            return np.zeros(detail[1]) if value is None else value
        return [field(*detail[0], element) for element in value or []]

    return types.types[name](*(field(*kind, values.get(key)) for key, kind in types.fielddefs[name][1]))


def record(path, messages, storage="sqlite3", prepare=lambda writer: None, period=1.0):
    """Each message is a topic, a type, and its values or raw bytes. They are recorded a period apart from 100 s."""
    if storage == "ros1":
        path = path.with_suffix(".bag")
        types, writer, serialize = ROS1, rosbag1.Writer(path), ROS1.serialize_ros1
    else:
        plugin = rosbag2.StoragePlugin[storage.upper()]
        types, writer, serialize = ROS2, rosbag2.Writer(path, version=8, storage_plugin=plugin), ROS2.serialize_cdr
    prepare(writer)
    with writer:
        kinds = {topic: kind for topic, kind, _ in messages}
        connections = {topic: writer.add_connection(topic, kind, typestore=types) for topic, kind in kinds.items()}
        for at, (topic, kind, values) in enumerate(messages):
            data = values if isinstance(values, bytes) else serialize(build(kind, values, types), kind)
            writer.write(connections[topic], round((100 + at * period) * 10**9), data)
    return path


def configured(driver="", **values):
    settings = Settings().with_values(read_parameter_file(ROOT / f"config/drivers/{driver}.yaml") if driver else {})
    return settings.with_values({f"input.{name}": value for name, value in values.items()})


def own_range(topic="/range", beacon_id="a"):
    return topic, BEACON_RANGE, {"beacon_id": beacon_id, "range": 1.0}

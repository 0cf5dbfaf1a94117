"""Settings that say where the ranges are in a driver's messages."""

from dataclasses import dataclass

from nfisam_ros.settings.schema import setting

BEACON_RANGE = "nfisam_ros/msg/BeaconRange"
RANGE_DIFFERENCE, INTER_BEACON_RANGE = "nfisam_ros/msg/RangeDifference", "nfisam_ros/msg/InterBeaconRange"


@dataclass(frozen=True)
class InputSettings:
    message_type: str = setting(BEACON_RANGE, "Type of the range messages, as package/msg/Name.")
    topics: tuple[str, ...] = setting(
        ("range",), "Topics of the range messages. A * stands for any text within one part of a name."
    )
    odometry_topic: str = setting("odom", "Topic of an Odometry, PoseStamped or PoseWithCovarianceStamped, or /tf.")
    base_frame: str = setting("base_link", "The robot's frame, for odometry that does not name it.")
    range_field: str = setting("range", "Path to the range in the message. [] walks an array, as in nodes[].dis.")
    metres_per_unit: float = setting(1.0, "Unit of the range and its sigma: 0.001 for millimetres.", minimum=1e-9)
    id_source: str = setting(
        "field",
        "Where the beacon's id is: in id_field, the index in the array, the topic's name, or nowhere.",
        choices=("field", "index", "topic", "none"),
    )
    id_field: str = setting("beacon_id", "Path to the beacon's id, for id_source field.")
    id_patterns: tuple[str, ...] = setting(
        (), "Where the id is in a topic's name, as in anchor_{id}/range. Without any, the whole name is the id."
    )
    unknown_ids: tuple[str, ...] = setting((), "Ids by which the driver means that it does not know the beacon.")
    tag_field: str = setting("", "Path to the name of the robot's tag. Without, it is the header's frame_id.")
    tag_place_field: str = setting("", "Path to the tag's x, y and z on the robot, for a tag that /tf_static lacks.")
    sigma_field: str = setting("", "Path to the range's standard deviation, if the message has one.")
    variance_field: str = setting("", "Path to the range's variance, if the message has that instead.")
    filter_field: str = setting("", "Path to a field that must equal filter_value, such as the id of the robot's tag.")
    filter_value: str = setting("", "The value that filter_field must have.")
    definitions: str = setting("", "Folder of .msg files, for a bag that does not hold the definition of its ranges.")
    reference_field: str = setting(
        "", "Path to a second id. With it the range is a TDoA: the distance to the beacon less that to this one."
    )
    use_odometry: bool = setting(True, "Set it to false for a tag that has none.")
    tdoa_topic: str = setting("", "Topic of nfisam_ros/RangeDifference messages, if there are any.")
    beacon_range_topic: str = setting("", "Topic of nfisam_ros/InterBeaconRange messages, if there are any.")
    fix_topic: str = setting("", "Topic of a PoseWithCovarianceStamped in the map's frame, as from AMCL.")
    navsat_topic: str = setting("", "Topic of a NavSatFix, from a satellite receiver.")
    map_topic: str = setting("", "Topic of another node's nfisam_ros/BeaconMap, to localise in that map as it grows.")

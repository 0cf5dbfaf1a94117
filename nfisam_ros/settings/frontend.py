"""Settings of the sensors, the beacons and the keyframes."""

from dataclasses import dataclass

from nfisam_ros.errors import InputError
from nfisam_ros.settings.schema import Learned, setting

FARTHEST = 1e8
"""No coordinate on Earth, in metres, is larger."""


@dataclass(frozen=True)
class RangeSettings:
    sigma: float = setting(
        Learned(0.5),
        "Standard deviation in metres, where the message gives none.",
        minimum=1e-4,
        maximum=1e3,
        live=True,
    )
    scale: float = setting(1.0, "Distance = scale * reading + offset.", minimum=1e-9, maximum=1e9)
    offset: float = setting(
        Learned(0.0),
        "Metres added to every scaled reading. Auto is 0 if beacons.offsets is given.",
        minimum=-1e4,
        maximum=1e4,
    )
    estimate_scale: bool = setting(False, "Infer the scale along with the map, starting from range.scale +- 10 %.")
    estimate_offset: bool = setting(
        False, "Learn the offset even where it is not auto, starting from range.offset +- 0.5 m."
    )
    outlier_probability: float = setting(
        Learned(0.1),
        "Share of readings that are blocked, reflected or wild. 0 trusts all.",
        minimum=0.0,
        maximum=0.9,
        live=True,
    )
    blocked_excess: float = setting(
        Learned(0.0),
        "Metres by which a blocked reading is too long, on average. 0 is twice its sigma.",
        minimum=0.0,
        maximum=1e4,
        live=True,
    )
    maximum: float = setting(20_000.0, "Longer distances, in metres, are dropped.", minimum=0.1, maximum=1e7, live=True)
    spacing: float = setting(
        0.0,
        "Metres that the tag must move before the same beacon's range is used again. 0 is the keyframe distance.",
        minimum=0.0,
        maximum=1e4,
        live=True,
    )
    time_offset: float = setting(
        Learned(0.0),
        "Seconds added to the ranges' stamps to put them on odometry's clock. Auto learns a latency, and its drift.",
        minimum=-1e10,
        maximum=1e10,
        live=True,
    )
    correlation: float = setting(
        Learned(1.0),
        "Share of the variance that a beacon's readings within one spacing have in common. The rest averages out.",
        minimum=0.0,
        maximum=1.0,
        live=True,
    )
    pattern_cos: float = setting(
        Learned(0.0),
        "Metres by which the tag reads long ahead and behind, and short to the sides.",
        minimum=-1e3,
        maximum=1e3,
    )
    pattern_sin: float = setting(
        Learned(0.0), "The same pattern, turned 45 degrees to the left.", minimum=-1e3, maximum=1e3
    )
    foreshortening: float = setting(
        Learned(0.0),
        "A reading is short by this share of itself times 1 - cos(bearing). A camera that gives depths has about 1.",
        minimum=-3.0,
        maximum=3.0,
    )


@dataclass(frozen=True)
class OdometrySettings:
    translation_noise: float = setting(
        Learned(0.05), "Metres per square root of a metre travelled.", minimum=0.0, maximum=10.0, live=True
    )
    rotation_noise: float = setting(
        Learned(0.03),
        "Radians per square root of (metres travelled + radians turned).",
        minimum=0.0,
        maximum=3.0,
        live=True,
    )
    use_twist_covariance: bool = setting(
        False, "Take the noise from the messages' twist covariance, wherever it is usable.", live=True
    )
    height_noise: float = setting(
        Learned(0.05), "Metres of height per square root of a metre travelled.", minimum=0.0, maximum=10.0, live=True
    )
    scale: float = setting(Learned(1.0), "Distance travelled = scale * distance read.", minimum=1e-9, maximum=1e9)
    turn_per_metre: float = setting(
        Learned(0.0), "Radians that odometry wrongly turns left in a metre forwards.", minimum=-10.0, maximum=10.0
    )
    turn_per_second: float = setting(
        Learned(0.0), "Radians that odometry wrongly turns left in a second.", minimum=-10.0, maximum=10.0
    )
    axes: str = setting(
        "enu",
        "Odometry's axes: as in REP 103, north-east-down, a camera's with z forwards and y down, or with y up.",
        choices=("enu", "ned", "optical", "y_up"),
    )
    yaw_unit: str = setting(
        "auto",
        "Of odometry's yaw. Auto is radians, unless a CSV log shows degrees.",
        choices=("auto", "radians", "degrees"),
    )
    heading: str = setting(
        "counterclockwise",
        "How odometry's yaw runs: from x towards y, from x away from y, or as a compass's, clockwise from y.",
        choices=("counterclockwise", "clockwise", "compass"),
    )


@dataclass(frozen=True)
class KeyframeSettings:
    distance: float = setting(
        0.0, "Metres between poses. 0 follows the typical range to the beacons.", minimum=0.0, maximum=1e4, live=True
    )
    angle: float = setting(1.0, "Radians turned that also make a new pose.", minimum=0.01, maximum=3.0, live=True)
    history: int = setting(
        2000,
        "Poses that the path keeps beyond solver.lag_poses. Past this they are thinned evenly.",
        minimum=10,
        maximum=10_000_000,
    )


@dataclass(frozen=True)
class SensorSettings:
    x: float = setting(Learned(0.0), "Metres from the robot's origin to the tag, forwards.", minimum=-1e3, maximum=1e3)
    y: float = setting(
        Learned(0.0), "Metres from the robot's origin to the tag, to the left.", minimum=-1e3, maximum=1e3
    )
    z: float = setting(0.0, "The tag's height in metres, from the same level as beacons.z.", minimum=-2e4, maximum=2e4)
    from_tf: bool = setting(True, "While sensor.x, y and z are all 0 or auto, look up the range's frame in /tf_static.")


@dataclass(frozen=True)
class TagSettings:
    ids: tuple[str, ...] = setting((), "The robot's tags that have a place of their own, by name or by frame.")
    x: tuple[float, ...] = setting((), "As sensor.x, for each of those tags.", minimum=-1e3, maximum=1e3)
    y: tuple[float, ...] = setting((), "As sensor.y, for each. If empty, sensor.y holds.", minimum=-1e3, maximum=1e3)
    z: tuple[float, ...] = setting((), "As sensor.z, for each. If empty, sensor.z holds.", minimum=-2e4, maximum=2e4)
    offsets: tuple[float, ...] = setting(
        (), "Metres added to each tag's ranges. If empty, they are learned.", minimum=-1e4, maximum=1e4
    )

    def __post_init__(self) -> None:
        for axis, metres in zip([*"xyz", "offsets"], (self.x, self.y, self.z, self.offsets), strict=True):
            if len(metres) not in (0, len(self.ids)):
                raise InputError(f"tags.{axis} needs a number for each of the {len(self.ids)} tags.ids, or none")
        if "" in self.ids or len(set(self.ids)) < len(self.ids):
            raise InputError("tags.ids holds an empty id, or the same id twice")


@dataclass(frozen=True)
class BeaconSettings:
    ids: tuple[str, ...] = setting((), "The beacons that are known to exist. Surveyed ones come first.")
    x: tuple[float, ...] = setting((), "Surveyed x in metres, for the first ids.", minimum=-FARTHEST, maximum=FARTHEST)
    y: tuple[float, ...] = setting((), "Surveyed y in metres, for the first ids.", minimum=-FARTHEST, maximum=FARTHEST)
    z: tuple[float, ...] = setting(
        (),
        "Heights in metres: one for all, or one per id. If empty, they are learned.",
        minimum=-2e4,
        maximum=2e4,
    )
    sigma: tuple[float, ...] = setting(
        (0.05,),
        "The survey's standard deviation in metres: one for all, or one per surveyed id.",
        minimum=0.0,
        maximum=1e4,
    )
    file: str = setting(
        "", "A CSV file of more beacons, such as an exported map: beacon, x, y and perhaps z, sigma and offset."
    )
    map_unlisted: bool = setting(True, "Map beacons whose ids are not listed. If false, their ranges are dropped.")
    offsets: tuple[float, ...] = setting(
        (),
        "Metres added to each beacon's ranges: one for all, or one per id. If empty, they are learned.",
        minimum=-1e4,
        maximum=1e4,
    )

    def __post_init__(self) -> None:
        if len(self.x) != len(self.y) or len(self.x) > len(self.ids):
            counts = f"{len(self.x)} and {len(self.y)} numbers for {len(self.ids)} ids"
            raise InputError(f"beacons.x and beacons.y need a number for each surveyed id, but have {counts}")
        if len(self.z) not in (0, 1, len(self.ids)):
            raise InputError(f"beacons.z needs one height, or one for each of the {len(self.ids)} ids")
        if len(self.offsets) not in (0, 1, len(self.ids)):
            raise InputError(f"beacons.offsets needs one number, or one for each of the {len(self.ids)} ids")
        if len(self.sigma) not in (0, 1, len(self.x)):
            raise InputError(f"beacons.sigma needs one number, or one for each of the {len(self.x)} surveyed beacons")
        if "" in self.ids or len(set(self.ids)) < len(self.ids):
            raise InputError("beacons.ids holds an empty id, or the same id twice")


@dataclass(frozen=True)
class StartSettings:
    pose: tuple[float, ...] = setting(
        (),
        "The first x, y and yaw in the map. If empty, it is unknown among surveyed beacons, and otherwise odometry's.",
        minimum=-FARTHEST,
        maximum=FARTHEST,
    )
    position_sigma: float = setting(0.25, "Of start.pose, in metres, among surveyed beacons.", minimum=0.0, maximum=1e4)
    yaw_sigma: float = setting(0.15, "Of start.pose, in radians, among surveyed beacons.", minimum=0.0, maximum=3.2)

    def __post_init__(self) -> None:
        if len(self.pose) not in (0, 3):
            raise InputError(f"start.pose needs x, y and yaw, or [], but has {len(self.pose)} numbers")

"""Settings that only the ROS node reads."""

from dataclasses import dataclass

from nfisam_ros.settings.schema import setting


@dataclass(frozen=True)
class NodeSettings:
    autostart: bool = setting(True, "Become active at once. If false, wait for a lifecycle manager.")
    map_frame: str = setting("map", "Frame of everything published.")
    odom_frame: str = setting("", "Child frame of the published transform. Empty takes the odometry's frame.")
    publish_tf: bool = setting(True, "Publish the transform from the map to the odometry's frame.", live=True)
    wait_for_pose: bool = setting(
        False, "Hold that transform back while the robot's place or heading is unknown.", live=True
    )
    transform_tolerance: float = setting(
        0.1, "Seconds by which that transform is dated ahead of the odometry.", minimum=0.0, maximum=10.0, live=True
    )
    display_period: float = setting(
        0.5, "Least seconds between two paths, marker arrays or beacon lists.", minimum=0.0, maximum=3600.0, live=True
    )
    cloud_points: int = setting(500, "Most samples shown in one cloud.", minimum=1, maximum=100_000, live=True)
    checkpoint: str = setting(
        "", "File to resume from and save to. Empty starts afresh, and saves to $ROS_HOME/nfisam."
    )
    checkpoint_period: float = setting(
        30.0, "Seconds between checkpoints. 0 turns the timer off.", minimum=0.0, maximum=86_400.0, live=True
    )
    kept_runs: int = setting(
        10,
        "Dated runs that are always kept. An older one goes if a newer one holds its whole map. 0 keeps all.",
        minimum=0,
        maximum=1_000_000,
    )

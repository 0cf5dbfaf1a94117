"""Starts one node for a whole fleet. It takes the arguments of nfisam.launch.py too."""

from pathlib import Path

from launch.actions import DeclareLaunchArgument, IncludeLaunchDescription
from launch.launch_description_sources import PythonLaunchDescriptionSource
from launch_ros.substitutions import FindPackageShare

from launch import LaunchDescription

SINGLE = Path(FindPackageShare("nfisam_ros").find("nfisam_ros")) / "launch" / "nfisam.launch.py"


def generate_launch_description() -> LaunchDescription:
    about = "Namespaces of the robots with odometry, with commas between. A * stands for any text."
    robots = DeclareLaunchArgument("robots", default_value="*", description=about)
    return LaunchDescription([robots, IncludeLaunchDescription(PythonLaunchDescriptionSource(str(SINGLE)))])

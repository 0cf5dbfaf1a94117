"""Starts the node, and by choice RViz and a bag."""

from pathlib import Path

from launch.actions import DeclareLaunchArgument, ExecuteProcess, OpaqueFunction
from launch.conditions import IfCondition
from launch.substitutions import LaunchConfiguration
from launch_ros.actions import Node
from launch_ros.substitutions import FindPackageShare

from launch import Action, LaunchContext, LaunchDescription

CONFIG = Path(FindPackageShare("nfisam_ros").find("nfisam_ros")) / "config"
ARGUMENTS = {
    "params_file": (str(CONFIG / "nfisam.yaml"), "The node's parameter file."),
    "namespace": ("", "Namespace of the node and of RViz."),
    "odom_topic": ("odom", "What the topic `odom` is remapped to."),
    "range_topic": ("range", "What the topic `range` is remapped to."),
    "use_sim_time": ("", "Follow /clock. By default true with a bag, and otherwise as the parameter file says."),
    "bag": ("", "A ROS 2 bag to play."),
    "rate": ("1.0", "Speed at which the bag is played."),
    "rviz": ("false", "Start RViz."),
    "rviz_config": (str(CONFIG / "nfisam.rviz"), "RViz's layout."),
}
# A bag that started at once would be under way before the node has loaded PyTorch.
BAG_DELAY_SECONDS = "8"


def processes(context: LaunchContext) -> list[Action]:
    given = {name: LaunchConfiguration(name).perform(context) for name in ARGUMENTS}
    params_file = Path(given["params_file"]).expanduser()
    if not params_file.is_file():  # launch_ros would go on without it.
        raise FileNotFoundError(f"params_file {params_file} is not a file")
    sim_time = given["use_sim_time"] or ("true" if given["bag"] else "")
    clock = [{"use_sim_time": IfCondition(sim_time).evaluate(context)}] if sim_time else []
    actions: list[Action] = [
        Node(
            package="nfisam_ros",
            executable="nfisam_node",
            name="nfisam",
            namespace=given["namespace"],
            parameters=[str(params_file), *clock],
            remappings=[("odom", given["odom_topic"]), ("range", given["range_topic"])],
            output="screen",
        ),
        Node(
            package="rviz2",
            executable="rviz2",
            namespace=given["namespace"],
            arguments=["-d", given["rviz_config"]],
            parameters=clock,
            condition=IfCondition(given["rviz"]),
        ),
    ]
    if given["bag"]:
        options = ["--rate", given["rate"], "--delay", BAG_DELAY_SECONDS, "--clock", "100"]
        actions.append(ExecuteProcess(cmd=["ros2", "bag", "play", given["bag"], *options], output="screen"))
    return actions


def generate_launch_description() -> LaunchDescription:
    declared = [
        DeclareLaunchArgument(name, default_value=default, description=text)
        for name, (default, text) in ARGUMENTS.items()
    ]
    return LaunchDescription([*declared, OpaqueFunction(function=processes)])

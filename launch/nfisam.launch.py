"""Starts the node, and by choice RViz and a bag."""

from pathlib import Path

from launch.actions import DeclareLaunchArgument, OpaqueFunction, Shutdown
from launch.conditions import IfCondition
from launch.substitutions import LaunchConfiguration
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue
from launch_ros.substitutions import FindPackageShare

from launch import Action, LaunchContext, LaunchDescription

CONFIG = Path(FindPackageShare("nfisam_ros").find("nfisam_ros")) / "config"
ARGUMENTS = {
    "params_file": (str(CONFIG / "nfisam.yaml"), "The node's parameter file."),
    "namespace": ("", "Namespace of the node and of RViz."),
    "namespace_tf": ("false", "Put /tf and /tf_static in the namespace, as Nav2 does."),
    "odom_topic": ("odom", "The odometry's topic, in place of the parameter file's."),
    "range_topic": ("range", "The ranges' topic, in place of the parameter file's only one."),
    "robots": ("", "Namespaces of a fleet's robots with odometry, with commas between. A * stands for any text."),
    "tags": ("", "The same for its tags with no odometry."),
    "autostart": ("", "Become active without a lifecycle manager. By default as the parameter file says, or true."),
    "use_sim_time": ("", "Follow /clock. By default true with a bag, and otherwise as the parameter file says."),
    "bag": ("", "A ROS 2 bag to play, once the node is active."),
    "rate": ("1.0", "Speed at which the bag is played."),
    "rviz": ("false", "Start RViz."),
    "rviz_config": (str(CONFIG / "nfisam.rviz"), "RViz's layout."),
}


def processes(context: LaunchContext) -> list[Action]:
    given = {name: LaunchConfiguration(name).perform(context) for name in ARGUMENTS}

    def switch(parameter: str, text: str) -> list[dict[str, bool]]:
        return [{parameter: IfCondition(text).evaluate(context)}] if text else []

    def existing(argument: str) -> str:
        # A shell leaves the ~ in name:=~/path alone, and launch_ros would go on without a file.
        if not (path := Path(given[argument]).expanduser()).exists():
            raise FileNotFoundError(f"{argument} {path} does not exist")
        return str(path)

    fleet = [
        {f"fleet.{kind}": ParameterValue(given[kind], value_type=str)} for kind in ("robots", "tags") if given[kind]
    ]
    clock = switch("use_sim_time", given["use_sim_time"] or ("true" if given["bag"] else ""))
    tf = [("/tf", "tf"), ("/tf_static", "tf_static")] if IfCondition(given["namespace_tf"]).evaluate(context) else []
    common = {"namespace": given["namespace"], "output": "screen"}
    actions: list[Action] = [
        Node(
            package="nfisam_ros",
            executable="nfisam_node",
            name="nfisam",
            parameters=[existing("params_file"), *fleet, *clock, *switch("node.autostart", given["autostart"])],
            remappings=[("odom", given["odom_topic"]), ("range", given["range_topic"]), *tf],
            on_exit=[Shutdown()] if given["bag"] else None,
            **common,
        )
    ]
    if IfCondition(given["rviz"]).evaluate(context):
        layout = ["-d", existing("rviz_config")]
        actions.append(
            Node(package="rviz2", executable="rviz2", arguments=layout, parameters=clock, remappings=tf, **common)
        )
    if given["bag"]:
        bag = [existing("bag"), "--rate", given["rate"]]
        actions.append(Node(package="nfisam_ros", executable="nfisam_play", arguments=bag, remappings=tf, **common))
    return actions


def generate_launch_description() -> LaunchDescription:
    declared = [
        DeclareLaunchArgument(name, default_value=default, description=text)
        for name, (default, text) in ARGUMENTS.items()
    ]
    return LaunchDescription([*declared, OpaqueFunction(function=processes)])

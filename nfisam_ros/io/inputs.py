"""Tells what kind of input a path is, and reads it."""

from collections.abc import Sequence
from pathlib import Path

from nfisam_ros.errors import InputError
from nfisam_ros.io.graphs import GRAPH_FORMATS, Graph, read_graph
from nfisam_ros.io.joined_logs import joined_logs
from nfisam_ros.io.logs import LOG_FILES, Log, find_log_file, read_log
from nfisam_ros.io.text import file_errors
from nfisam_ros.settings import Settings


def read_input(path: Path | str, settings: Settings) -> Graph | Log:
    path = Path(path)
    with file_errors(path, "read"):
        path.stat()
    if path.is_dir():
        if any(find_log_file(path, name) for name in LOG_FILES):
            return _read_log(path, settings)
    elif path.suffix.lower() in GRAPH_FORMATS:
        return read_graph(path)
    elif path.name.lower() in LOG_FILES:
        return _read_log(path.parent, settings)
    # rosbags is slow to import, and only a bag needs it.
    from nfisam_ros.io.bags import is_bag, read_bag

    if is_bag(path):
        return read_bag(path, settings)
    raise InputError(
        f"{path} is not a .fg or .pyfg graph, a folder with ranges.csv or tdoa.csv, or a ROS 1 or ROS 2 bag"
    )


def read_inputs(paths: Sequence[Path], settings: Settings) -> Graph | Log:
    """Several must be recordings of one site."""
    if len(paths) == 1:
        return read_input(paths[0], settings)
    logs: dict[str, Log] = {}
    for number, path in enumerate(paths, 1):
        if any(path.resolve() == other.resolve() for other in paths[: number - 1]):
            raise InputError(f"{path} is given twice, and its readings would count twice")
        name = (path.parent if path.name.lower() in LOG_FILES else path).resolve().stem
        name = f"{name}_{number}" if name in logs else name
        if not isinstance(log := read_input(path, settings if settings.fleet.is_on else settings.of_robot(name)), Log):
            raise InputError(f"{path} is a graph. Only logs and bags can be solved together")
        logs[name] = log
    return joined_logs(logs)


def _read_log(folder: Path, settings: Settings) -> Log:
    log = read_log(folder, settings.odometry.yaw_unit)
    for robot, own in (log.robots or {"": log}).items():
        own.odometry = own.odometry if settings.of_robot(robot).input.use_odometry else []
    return log

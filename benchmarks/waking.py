"""A robot wakes up in its saved map: how soon the live pose is right, and whether it is honest until then.

Each hall is mapped once. From each start, a new mapper gets only the exported map and the readings that follow, with an
update whenever there is work, as in the node.
"""

import argparse
import math
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from drives import Drive
from markdown_table import print_head, print_row, verdict
from untuned import world_of

from nfisam_ros.cli.options import add_settings_options, positive_int, settings_from
from nfisam_ros.errors import InputError
from nfisam_ros.evaluation.simulator import Tick
from nfisam_ros.graph import se2
from nfisam_ros.graph.variables import Array
from nfisam_ros.inference.kernels.compilation import compile_kernels
from nfisam_ros.mapper import Mapper
from nfisam_ros.settings import Settings

WRONG_METRES, SURE_SPREADS = 0.5, 3.0
"""A pose is wrong when it is so far off, and sure of it when that is also so many times its RMS radius."""
MOST_SURE_AND_WRONG, MOST_MEDIAN_SEARCH = 1.0, 4.0
"""The targets, in seconds."""


class Waking(NamedTuple):
    sure_and_wrong: float
    """Seconds."""
    found_after: float
    """Seconds, after which the pose is never wrong again."""
    blamed: int
    """Beacons that were suspects at some time. All are sound."""


def wake_up(ticks: Sequence[Tick], settings: Settings, truth_T_map: Array) -> Waking:
    mapper, blamed = Mapper(settings), set()
    misses, radii = np.full((2, len(ticks)), math.inf)
    for index, tick in enumerate(ticks):
        mapper.add_odometry(tick.odometry)
        for reading in tick.ranges:
            mapper.add_range(reading)
        if mapper.has_work and (estimate := mapper.update()):
            blamed.update(estimate.health.suspects)
        if robot := mapper.robot():
            misses[index] = math.dist(se2.to_world(truth_T_map, robot.pose), tick.truth[:2])
            radii[index] = math.sqrt(robot.covariance[0, 0] + robot.covariance[1, 1])
    period, is_wrong = ticks[1].odometry.stamp - ticks[0].odometry.stamp, misses > WRONG_METRES
    sure_and_wrong = np.count_nonzero(is_wrong & (misses > SURE_SPREADS * radii))
    return Waking(period * sure_and_wrong, period * len(np.trim_zeros(is_wrong, "b")), len(blamed))


def wakings(drive: Drive, starts: int, seconds: float, settings: Settings) -> Iterator[tuple[float, Waking]]:
    """Each comes with its start, in seconds. The starts are spread evenly over the drive."""
    mapped, length = drive.solve(settings), min(round(seconds * drive.world.odometry_rate), len(drive.ticks))
    stamps, path = mapped.estimate.path
    truth_T_map = se2.rigid_alignment(path[:, :2], drive.truth[drive.ticks_at(stamps), :2])
    with tempfile.TemporaryDirectory() as folder:
        mapped.mapper.export_map(saved := Path(folder) / "beacon_map.csv")
        in_map = settings.with_values(drive.world.tag_parameters() | {"beacons.file": str(saved)})
        for first in np.linspace(0, len(drive.ticks) - length, starts).astype(int).tolist():
            yield first / drive.world.odometry_rate, wake_up(drive.ticks[first : first + length], in_map, truth_T_map)


def score(case: str, seeds: Sequence[int], starts: int, seconds: float, settings: Settings) -> None:
    drives, rows = [Drive(world_of(case, seed)) for seed in seeds], []
    compile_kernels()
    print_head("Seed", "Start, s", "Sure and wrong, s", "Found after, s", "Blamed")
    for drive in drives:
        for start, waking in wakings(drive, starts, seconds, settings):
            rows.append(waking)
            print_row(str(drive.world.seed), f"{start:.0f}", *(f"{value:.3g}" for value in waking))
    sure_and_wrong, found_after, blamed = np.transpose(rows)
    print()
    print_head("Over all starts", "Measured", "Target")
    for name, value, most in (
        ("Sure and wrong at the worst, s", sure_and_wrong.max(), MOST_SURE_AND_WRONG),
        ("Found after, at the median, s", np.median(found_after), MOST_MEDIAN_SEARCH),
        ("Beacons blamed", blamed.sum(), 0),
    ):
        print_row(name, f"{value:.3g}", f"≤ {most:g} {verdict(round(value, 6) <= most)}")


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", nargs="?", default="hall+wheels+gyro+delays+heights+walls", help="as for untuned.py")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2], help="of the worlds (default: 0 1 2)")
    parser.add_argument("--starts", type=positive_int, default=10, help="in each world (default: 10)")
    parser.add_argument("--seconds", type=positive_int, default=45, help="from each start (default: 45)")
    add_settings_options(parser)
    args = parser.parse_args(argv)
    try:
        score(args.case, args.seeds, args.starts, args.seconds, settings_from(args))
    except InputError as error:
        parser.exit(2, f"error: {error}\n")


if __name__ == "__main__":
    main()

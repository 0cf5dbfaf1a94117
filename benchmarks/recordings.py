"""Real recordings, as they are and spoiled: the path's error and the honesty of the beacons' spread."""

import argparse
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from honesty import Honesty
from scipy.io import loadmat

from nfisam_ros.evaluation.metrics import path_error
from nfisam_ros.evaluation.plaza import PLAZA_PARAMETERS, plaza_log
from nfisam_ros.frontend.measurements import OdometryReading, RangeReading
from nfisam_ros.graph import se2
from nfisam_ros.graph.variables import Array
from nfisam_ros.inference.kernels.compilation import compile_kernels
from nfisam_ros.io.logs import Log
from nfisam_ros.offline import solve
from nfisam_ros.settings import Settings

Case = tuple[str, Callable[[], Log], dict[str, Any]]


def labyrinth(path: Path) -> Log:
    """From libRSF's Data_Indoor_UWB.txt. Its truth shows the left wheel to be first, and the track to be halved."""
    rows = [line.split() for line in path.read_text().splitlines()]
    ranges, wheels, truth = (
        np.array([row[1:] for row in rows if row[:1] == [kind]], float) for kind in ("range2", "odom2diff", "gt2")
    )
    stamps, left, right, _, half_track = wheels.T[:5]
    return Log(
        _integrated(stamps, (left + right) / 2, (right - left) / (2 * half_track)),
        [RangeReading(stamp, f"{beacon:.0f}", distance) for stamp, distance, _, _, _, beacon in ranges.tolist()],
        truth,
        {f"{row[5]:.0f}": row[3:5] for row in ranges},
    )


def woods(path: Path) -> Log:
    """From the course's dataset2.mat, without its bearings."""
    data = loadmat(path)
    stamps, distances = data["t"].ravel(), data["r"]
    return Log(
        _integrated(stamps, data["v"].ravel(), data["om"].ravel()),
        [RangeReading(stamps[at], str(tube + 1), distances[at, tube]) for at, tube in np.argwhere(distances > 0)],
        np.hstack([data["t"], data["x_true"], data["y_true"]])[data["true_valid"].ravel() > 0],
        {str(tube + 1): place for tube, place in enumerate(data["l"])},
    )


def with_long_ranges(log: Log) -> Log:
    """A tenth of them read 5 to 60 m too long."""
    rng = np.random.default_rng(0)
    extras = rng.uniform(5, 60, len(log.ranges)) * (rng.random(len(log.ranges)) < 0.1)
    return replace(log, ranges=[replace(r, distance=r.distance + by) for r, by in zip(log.ranges, extras, strict=True)])


def with_reset(log: Log) -> Log:
    """Odometry goes back to zero half way."""
    before, after = log.odometry[: len(log.odometry) // 2], log.odometry[len(log.odometry) // 2 :]
    return replace(log, odometry=[*before, *(replace(r, pose=se2.between(after[0].pose, r.pose)) for r in after)])


def plaza_cases() -> Iterator[Case]:
    scale = {"range.estimate_scale": True}
    for number in (1, 2):
        for values in ({}, scale, PLAZA_PARAMETERS):
            yield f"Plaza{number}", partial(plaza_log, number), values
    yield "Plaza2, a tenth of the ranges too long", lambda: with_long_ranges(plaza_log(2)), scale
    yield "Plaza2, odometry reset half way", lambda: with_reset(plaza_log(2)), scale
    beacons = plaza_log(2).beacons
    x, y = np.transpose(list(beacons.values())).tolist()
    surveyed = scale | {"beacons.ids": list(beacons), "beacons.x": x, "beacons.y": y}
    for values in (surveyed, surveyed | {"odometry.scale": 1.0}):
        yield "Plaza2, surveyed", partial(plaza_log, 2), values


def _integrated(stamps: Array, speeds: Array, turn_rates: Array) -> list[OdometryReading]:
    seconds = np.diff(stamps, prepend=stamps[0])
    yaws = np.cumsum(turn_rates * seconds)
    places = np.cumsum(speeds * seconds * np.exp(1j * (yaws - turn_rates * seconds / 2)))
    return list(map(OdometryReading, stamps.tolist(), np.column_stack([places.real, places.imag, se2.wrap(yaws)])))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--labyrinth", type=Path, metavar="Data_Indoor_UWB.txt")
    parser.add_argument("--woods", type=Path, metavar="dataset2.mat")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0], help="of the solver (default: 0)")
    args = parser.parse_args()
    cases: list[Case] = [("Labyrinth", partial(labyrinth, args.labyrinth), {})] if args.labyrinth else []
    cases += [("Woods", partial(woods, args.woods), {"sensor.x": 0.219})] if args.woods else []
    compile_kernels()
    print("| Recording | Set | Path error, m | Overconfidence | Suspects | Warnings | Seconds |\n" + "|---" * 7 + "|")
    for name, load, values in [*cases, *plaza_cases()]:
        log = load()
        runs = [solve(log, Settings().with_values(values | {"seed": seed})) for seed in args.seeds]
        errors = (path_error(map(run.stamps.get, run.path()), run.path().values(), log.truth) for run in runs)
        cells = (
            ", ".join(values) or "nothing",
            ", ".join(f"{error:.3f}" for error in errors),
            ", ".join(f"{Honesty(run.samples, run.stamps, log.truth).of_beacons(log.beacons):.1f}" for run in runs),
            ", ".join(str(len(run.report["suspect_beacons"])) for run in runs),
            ", ".join(str(run.report["warning_count"]) for run in runs),
            ", ".join(f"{run.report['solve_seconds']:.1f}" for run in runs),
        )
        print("|", " | ".join([name, *cells]), "|", flush=True)


if __name__ == "__main__":
    main()

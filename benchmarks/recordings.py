"""Real recordings beside odometry alone and an oracle: the path's error, the honesty of the spread, and any alarm."""

import argparse
from collections.abc import Callable, Iterator
from dataclasses import replace
from fnmatch import fnmatchcase
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from honesty import Honesty
from markdown_table import listed, print_head, print_row
from recording import Recording, interpolated, track_of
from recording_oracle import oracle_track
from viral import viral_flights
from wheeled_recordings import labyrinth, mrclam_robots, plaza, woods

from nfisam_ros.cli.options import add_settings_options, settings_from
from nfisam_ros.errors import InputError
from nfisam_ros.evaluation.metrics import has_truth, spatial_rmse
from nfisam_ros.evaluation.plaza import PLAZA_PARAMETERS, plaza_log
from nfisam_ros.graph import se2
from nfisam_ros.graph.variables import Array
from nfisam_ros.inference.kernels.compilation import compile_kernels
from nfisam_ros.io.logs import Log
from nfisam_ros.offline import solve
from nfisam_ros.settings import Settings

_BASELINES = "Recording", "Odometry alone, m", "Oracle, m"
_SCORES = "Path error, m", "Overconfidence", "Of the path", "Share of the time in the path"


class Case(NamedTuple):
    name: str
    read: Callable[[], Recording]
    values: dict[str, Any] = {}  # noqa: RUF012
    """What is set besides the tags' places."""
    spoil: Callable[[Log], Log] = replace
    """The baselines are those of the recording as it is."""


def with_long_ranges(log: Log) -> Log:
    """A tenth of them read 5 to 60 m too long."""
    rng = np.random.default_rng(0)
    extras = rng.uniform(5, 60, len(log.ranges)) * (rng.random(len(log.ranges)) < 0.1)
    return replace(log, ranges=[replace(r, distance=r.distance + by) for r, by in zip(log.ranges, extras, strict=True)])


def with_reset(log: Log) -> Log:
    """Odometry goes back to zero half way."""
    before, after = log.odometry[: len(log.odometry) // 2], log.odometry[len(log.odometry) // 2 :]
    return replace(log, odometry=[*before, *(replace(r, pose=se2.between(after[0].pose, r.pose)) for r in after)])


def plaza_variants() -> Iterator[Case]:
    scale, second = {"range.estimate_scale": True}, partial(plaza, 2)
    for number in (1, 2):
        for values in (scale, PLAZA_PARAMETERS):
            yield Case(f"plaza{number}", partial(plaza, number), values)
    yield Case("plaza2, a tenth of the ranges too long", second, scale, with_long_ranges)
    yield Case("plaza2, odometry reset half way", second, scale, with_reset)
    beacons = plaza_log(2).beacons
    x, y = np.transpose(list(beacons.values())).tolist()
    surveyed = scale | {"beacons.ids": list(beacons), "beacons.x": x, "beacons.y": y}
    for values in (surveyed, surveyed | {"odometry.scale": 1.0}):
        yield Case("plaza2, surveyed", second, values)


def track_error(track: Array, truth: Array) -> float:
    """RMSE of rows of time, x, y and z, after a turn about the vertical and a shift. z counts if the truth has one."""
    track = track[has_truth(track[:, 0], truth[:, 0]), : truth.shape[1]]
    ours, true = (np.pad(at, ((0, 0), (0, 3 - at.shape[1]))) for at in (track[:, 1:], interpolated(track[:, 0], truth)))
    return spatial_rmse(ours, true, may_tilt=False)


def baselines(recording: Recording) -> list[str]:
    if (truth := recording.log.truth) is None:
        return ["", ""]
    return [f"{track_error(track, truth):.3f}" for track in (track_of(recording.log.odometry), oracle_track(recording))]


def solved(recording: Recording, settings: Settings) -> tuple[list[float], float, list[str]]:
    """The `_SCORES`, which are NaN where the truth is missing, the seconds, and what the user is told."""
    log = recording.log
    run = solve(log, settings.with_values(recording.tags))
    heights = {pose: row[0] for pose, row in run.heights_and_tilts.items()}
    track = np.array([(run.stamps[pose], x, y, heights.get(pose, 0.0)) for pose, (x, y, _) in run.path().items()])
    scores = [np.nan, np.nan, np.nan, np.ptp(track[:, 0]) / (log.odometry[-1].stamp - log.odometry[0].stamp)]
    if log.truth is not None:
        honesty = Honesty(run.samples, run.stamps, log.truth)
        of_beacons = honesty.of_beacons(log.beacons) if recording.is_surveyed else np.nan
        scores[:3] = track_error(track, log.truth), of_beacons, honesty.of_path()
    return scores, run.report["solve_seconds"], list(dict.fromkeys([*run.report["warnings"], *run.report["troubles"]]))


def score(cases: list[Case], seeds: list[int], settings: Settings) -> None:
    compile_kernels()
    print_head(*_BASELINES, "Set", *_SCORES, "Seconds", "Suspects and advice")
    for name, read, values, spoil in cases:
        recording = read()
        spoiled = replace(recording, log=spoil(recording.log))
        runs = (solved(spoiled, settings.with_values(values | {"seed": seed})) for seed in seeds)
        scores, seconds, told = zip(*runs, strict=True)
        figures = map(listed, np.transpose(scores), (".3f", ".1f", ".1f", ".0%"))
        messages = dict.fromkeys(message.splitlines()[0] for own in told for message in own)
        cells = ", ".join(values) or "nothing", *figures, listed(seconds, ".1f"), "<br>".join(messages) or "none"
        print_row(name, *baselines(recording), *cells)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=["*"], metavar="NAME", help="such as 'viral_eee*' (default: all)")
    parser.add_argument("--labyrinth", type=Path, metavar="Data_Indoor_UWB.txt")
    parser.add_argument("--woods", type=Path, metavar="dataset2.mat")
    parser.add_argument("--mrclam", type=Path, metavar="FOLDER", help="it holds MRCLAM_Dataset1 and so on")
    parser.add_argument("--viral", type=Path, nargs=2, metavar=("slam-uwb-calibration", "ntuviral_gt"), help="clones")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0], help="of the solver (default: 0)")
    parser.add_argument("--no-solve", action="store_true", help="print only odometry's and the oracle's errors")
    parser.add_argument("--write", type=Path, metavar="FOLDER", help="instead, write each as CSV logs in FOLDER/NAME")
    add_settings_options(parser)
    args = parser.parse_args()
    readers = {"labyrinth": partial(labyrinth, args.labyrinth)} if args.labyrinth else {}
    readers |= {"woods": partial(woods, args.woods)} if args.woods else {}
    readers |= (mrclam_robots(args.mrclam) if args.mrclam else {}) | (viral_flights(*args.viral) if args.viral else {})
    cases = [*map(Case, readers, readers.values()), *(Case(f"plaza{each}", partial(plaza, each)) for each in (1, 2))]
    cases += [] if args.write or args.no_solve else plaza_variants()
    if not (cases := [case for case in cases if any(fnmatchcase(case.name, name) for name in args.names)]):
        parser.error(f"no recording has such a name. The options give: {', '.join([*readers, 'plaza1', 'plaza2'])}")
    try:
        if args.write:
            for case in cases:
                case.read().write(args.write / case.name)
        elif args.no_solve:
            print_head(*_BASELINES)
            for case in cases:
                print_row(case.name, *baselines(case.read()))
        else:
            score(cases, args.seeds, settings_from(args))
    except (InputError, OSError) as error:
        parser.exit(2, f"error: {error}\n")


if __name__ == "__main__":
    main()

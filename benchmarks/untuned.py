"""Flawed sensors and no tuning: the error beside an oracle's, the honesty of the spread, and what learning costs."""

import argparse
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
from drive_oracle import oracle_path
from drives import Drive

from nfisam_ros.cli.options import add_settings_options, positive_int, settings_from
from nfisam_ros.errors import InputError
from nfisam_ros.evaluation.flaws import FLAWS
from nfisam_ros.evaluation.simulator import WORLDS, World, plant
from nfisam_ros.inference.kernels.compilation import compile_kernels
from nfisam_ros.settings import Settings

SITES = {name: WORLDS[name] for name in ("hall", "flight", "harbour")} | {
    "plant": replace(plant(for_log=True), stop_every=400, stop_seconds=20.0)
}
CASES = (
    "hall",
    *(f"hall+{flaw}" for flaw in FLAWS),
    "hall+wheels+gyro+delays+heights+walls",
    "flight",
    "flight+delays+gyro",
    "harbour",
    "harbour+gyro",
    "plant+wheels+delays+heights",
)

ERROR_OVER_ORACLE = {"hall": 2.5, "flight": 2.5, "harbour": 1.5, "plant": 3.0}
OVERCONFIDENCE = 4.0
TIME_OVER_GIVEN = 3.0
REGION, COVERAGE = 0.9, (0.83, 0.96)
FRAMES = {"map": False, "aligned by the path": True}


def world_of(case: str, seed: int) -> World:
    site, *flaws = case.split("+")
    if site not in SITES:
        raise InputError(f"a case begins with one of {', '.join(SITES)}, not {site!r}")
    return replace(SITES[site], flaws=tuple(flaws), seed=seed)


def random_hall(seed: int) -> str:
    """It has each flaw with a chance of one half."""
    has = np.random.default_rng(seed).integers(2, size=len(FLAWS))
    return "+".join(["hall", *(flaw for flaw, is_there in zip(FLAWS, has, strict=True) if is_there)])


def score_cases(cases: Sequence[str], seeds: Sequence[int], settings: Settings) -> None:
    worlds = {case: [world_of(case, seed) for seed in seeds] for case in cases}
    _head("Case", "Oracle, m", "Error over it", "Overconfidence", "Missing beacons", "CPU s", "Over all given")
    for case, seeded in worlds.items():
        best, error, overconfidence, missing, seconds, cost = np.array([_scores(each, settings) for each in seeded]).T
        _print(
            case,
            _listed(best, ".3f"),
            _judged(error, ERROR_OVER_ORACLE[case.split("+")[0]]),
            _judged(overconfidence, OVERCONFIDENCE),
            _judged(missing, 0, ".0f"),
            _listed(seconds, ".1f"),
            _judged(cost, TIME_OVER_GIVEN),
        )


def score_calibration(seeds: Sequence[int], settings: Settings) -> None:
    """A row for each hall, so that a bad one can be run again as a case, and then the shares over all."""
    noises = list(SITES["hall"].parameters())
    levels: dict[tuple[str, str], list[float]] = defaultdict(list)
    _head("Seed", "Case", "Error, m", "Overconfidence", "Outside", *(f"{name} over the true" for name in noises))
    for seed in seeds:
        world = world_of(case := random_hall(seed), seed)
        outcome, outside = Drive(world).solve(settings), []
        for frame, aligned in FRAMES.items():
            for kind, own in outcome.credible_levels(aligned).items():
                # A beacon that is missing from the map is in no region.
                own = own + [1.0] * outcome.missing_beacons * (kind == "beacons")
                levels[frame, kind] += own
                if count := sum(level >= REGION for level in own):
                    outside.append(f"{kind} {count} ({frame})")
        used = settings.values() | outcome.estimate.calibration
        ratios = (f"{used[name] / world.parameters()[name]:.2f}" for name in noises)
        _print(
            str(seed), case, f"{outcome.path_error:.3f}", f"{outcome.overconfidence:.2f}", ", ".join(outside), *ratios
        )
    print()
    _head("Frame", "Of", "Count", f"In the {REGION:.0%} region", "Target")
    for (frame, kind), own in levels.items():
        share, (low, high) = np.mean(np.less(own, REGION)), COVERAGE
        _print(frame, kind, str(len(own)), f"{share:.3f}", f"{low} to {high}, {_verdict(low <= share <= high)}")


def _scores(world: World, settings: Settings) -> tuple[float, ...]:
    drive = Drive(world)
    learned, given = drive.solve(settings), drive.solve(settings, world.parameters() | world.flaw_parameters())
    stamps, _ = learned.estimate.path
    best = drive.path_error(stamps, oracle_path(drive)[drive.ticks_at(stamps)])
    cost = learned.seconds / given.seconds
    return best, learned.path_error / best, learned.overconfidence, learned.missing_beacons, learned.seconds, cost


def _listed(values: Iterable[float], form: str) -> str:
    return ", ".join(format(value, form) for value in values)


def _judged(values: np.ndarray, most: float, form: str = ".2f") -> str:
    return f"{_listed(values, form)}; ≤ {most:g} {_verdict(bool((values <= most).all()))}"


def _verdict(is_met: bool) -> str:
    return "met" if is_met else "MISSED"


def _head(*columns: str) -> None:
    _print(*columns)
    _print(*["---"] * len(columns))


def _print(*cells: str) -> None:
    print("|", " | ".join(cells), "|", flush=True)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    about = f"a site and its flaws, such as hall+gyro+walls. Sites: {', '.join(SITES)}. Flaws: {', '.join(FLAWS)}"
    parser.add_argument("cases", nargs="*", default=CASES, metavar="CASE", help=about)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2], help="of the worlds (default: 0 1 2)")
    parser.add_argument(
        "--calibration",
        type=positive_int,
        nargs="?",
        const=100,
        metavar="HALLS",
        help="instead, score the 90 %% regions over so many halls with random flaws (100), from the first seed on",
    )
    add_settings_options(parser)
    args = parser.parse_args(argv)
    try:
        settings = settings_from(args)
        compile_kernels()
        if args.calibration:
            score_calibration(range(args.seeds[0], args.seeds[0] + args.calibration), settings)
        else:
            score_cases(args.cases, args.seeds, settings)
    except InputError as error:
        parser.exit(2, f"error: {error}\n")


if __name__ == "__main__":
    main()

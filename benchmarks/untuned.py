"""Flawed sensors and no tuning: the error beside an oracle's, the honesty of the spread, and what learning costs."""

import argparse
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from drive_oracle import oracle_path
from drives import Drive
from markdown_table import listed, print_head, print_row, verdict

from nfisam_ros.cli.options import add_settings_options, positive_int, settings_from
from nfisam_ros.errors import InputError
from nfisam_ros.evaluation.flaws import FLAWS, STEADY_FLAWS
from nfisam_ros.evaluation.quirks import QUIRKS
from nfisam_ros.evaluation.simulator import WORLDS, World, plant
from nfisam_ros.inference.kernels.compilation import compile_kernels
from nfisam_ros.settings import Settings

SITES = {name: WORLDS[name] for name in ("hall", "flight", "harbour")} | {
    "plant": replace(plant(for_log=True), stop_every=400, stop_seconds=20.0)
}
SURVEYED = "surveyed"
"""In a case, it gives the beacons' places. Without them a latency is partly hidden in the map."""
CASES = (
    "hall",
    *(f"hall+{flaw}" for flaw in STEADY_FLAWS),
    "hall+wheels+gyro+delays+heights+walls",
    "flight",
    "flight+delays+gyro",
    "harbour",
    "harbour+gyro",
    "plant+wheels+delays+heights",
    *(f"hall+{quirk}+{SURVEYED}" for quirk in ("late", "backlog", "bursts")),
    *(f"hall+{quirk}" for quirk in ("lever", "antenna", "patchy", "exact", "wander", "tag_delays", "smoothed")),
    "hall+patchy+exact",
)

ERROR_OVER_ORACLE = {"hall": 2.5, "flight": 2.5, "harbour": 1.5, "plant": 3.0}
QUIRK_ERROR_OVER_ORACLE = {"antenna": 3.0, "backlog": 4.0, "bursts": math.inf, "smoothed": math.inf}
"""Batches and averages lose what no model brings back. The right result for them is a warning."""
EXACT_ERROR_OVER_ORACLE = 1.5
OVERCONFIDENCE, PATH_OVERCONFIDENCE = 4.0, 2.0
QUIRK_OVERCONFIDENCE = 3.5
TIME_OVER_GIVEN = 3.0
REGION, COVERAGE = 0.9, (0.83, 0.96)
FRAMES = {"map": False, "aligned by the path": True}


def world_of(case: str, seed: int) -> World:
    site, *flaws = case.split("+")
    if site not in SITES:
        raise InputError(f"a case begins with one of {', '.join(SITES)}, not {site!r}")
    return replace(SITES[site], flaws=tuple(flaw for flaw in flaws if flaw != SURVEYED), seed=seed)


def random_hall(seed: int) -> str:
    """It has each steady flaw with a chance of one half."""
    has = np.random.default_rng(seed).integers(2, size=len(STEADY_FLAWS))
    return "+".join(["hall", *(flaw for flaw, is_there in zip(STEADY_FLAWS, has, strict=True) if is_there)])


def score_cases(cases: Sequence[str], seeds: Sequence[int], settings: Settings) -> None:
    worlds = {case: [world_of(case, seed) for seed in seeds] for case in cases}
    spreads = "Overconfidence", "Of the path"
    print_head("Case", "Oracle, m", "Error over it", *spreads, "Missing beacons", "CPU s", "Over all given")
    for case, seeded in worlds.items():
        words = case.split("+")
        scores = [_scores(each, SURVEYED in words, settings) for each in seeded]
        best, error, overconfidence, of_path, missing, seconds, cost = np.transpose(scores)
        print_row(
            case,
            listed(best, ".3f"),
            _judged(error, _most_error(case)),
            _judged(overconfidence, OVERCONFIDENCE if QUIRKS.keys().isdisjoint(words) else QUIRK_OVERCONFIDENCE),
            _judged(of_path, PATH_OVERCONFIDENCE),
            _judged(missing, 0, ".0f"),
            listed(seconds, ".1f"),
            _judged(cost, TIME_OVER_GIVEN),
        )


def score_calibration(seeds: Sequence[int], settings: Settings) -> None:
    """A row for each hall, so that a bad one can be run again as a case, and then the shares over all."""
    noises = list(SITES["hall"].parameters())
    levels: dict[tuple[str, str], list[float]] = defaultdict(list)
    print_head("Seed", "Case", "Error, m", "Overconfidence", "Outside", *(f"{name} over the true" for name in noises))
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
        print_row(
            str(seed), case, f"{outcome.path_error:.3f}", f"{outcome.overconfidence:.2f}", ", ".join(outside), *ratios
        )
    print()
    print_head("Frame", "Of", "Count", f"In the {REGION:.0%} region", "Target")
    for (frame, kind), own in levels.items():
        share, (low, high) = np.mean(np.less(own, REGION)), COVERAGE
        print_row(frame, kind, str(len(own)), f"{share:.3f}", f"{low} to {high}, {verdict(low <= share <= high)}")


def _scores(world: World, is_surveyed: bool, settings: Settings) -> tuple[float, ...]:
    drive = Drive(world)
    survey = drive.survey if is_surveyed else {}
    learned = drive.solve(settings, survey)
    given = drive.solve(settings, survey | world.parameters() | world.flaw_parameters())
    # The oracle has no model of the quirks, so it gets the same drive without them.
    plain = Drive(replace(world, flaws=tuple(flaw for flaw in world.flaws if flaw not in QUIRKS)))
    (stamps, path), honesty = learned.path, learned.honesty(aligned=not is_surveyed)
    best = plain.path_error(stamps, oracle_path(plain)[plain.ticks_at(stamps)])
    error = drive.path_error(stamps, path, aligned=not is_surveyed) / best
    spreads = honesty.of_beacons(world.beacon_positions), honesty.of_path()
    return best, error, *spreads, learned.missing_beacons, learned.seconds, learned.seconds / given.seconds


def _most_error(case: str) -> float:
    site, *flaws = case.split("+")
    if "exact" in flaws:
        return EXACT_ERROR_OVER_ORACLE
    return max([ERROR_OVER_ORACLE[site], *(QUIRK_ERROR_OVER_ORACLE.get(flaw, 0.0) for flaw in flaws)])


def _judged(values: np.ndarray, most: float, form: str = ".2f") -> str:
    return f"{listed(values, form)}; ≤ {most:g} {verdict(bool((values <= most).all()))}"


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    about = f"a site and its flaws, such as hall+gyro+walls. Sites: {', '.join(SITES)}. Flaws: {', '.join(FLAWS)}"
    about += f". With +{SURVEYED}, the beacons' places are given"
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

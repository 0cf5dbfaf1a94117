"""Fit the ranges' scale, offset and sigma to a log's ground truth, and print them as a parameter file.

The log needs truth.csv, the tag's true path, and beacons.csv in the same frame. A tag that climbs needs z in
both. For a level one, heights come from the parameters, or else from beacons.csv.
"""

import argparse
from pathlib import Path

from nfisam_ros.cli.options import add_settings_options, settings_from


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("log", type=Path, metavar="LOG", help="a folder of CSV logs")
    parser.add_argument("--only", choices=("scale", "offset"), help="fit this one, and leave the other at 1 or 0")
    add_settings_options(parser)


def run(args: argparse.Namespace) -> None:
    from nfisam_ros.evaluation.calibration import calibrate
    from nfisam_ros.io.beacon_map import known_beacons
    from nfisam_ros.io.logs import read_log

    settings, log = settings_from(args), read_log(args.log)
    own = {name: beacon.height for name, beacon in known_beacons(settings.beacons).items() if beacon.height is not None}
    heights = {name: place[2] for name, place in log.beacons.items() if len(place) > 2}
    heights |= dict.fromkeys(log.beacons, settings.beacons.z[0]) if len(settings.beacons.z) == 1 else {}
    fit = calibrate(log, args.only, {name: z - settings.sensor.z for name, z in (heights | own).items()})
    print(f"# From {fit.ranges} ranges, of which {fit.outliers} were outliers.")
    print("/**:\n  ros__parameters:\n    range:")
    for name, value in (("scale", fit.scale), ("offset", fit.offset), ("sigma", fit.sigma)):
        print(f"      {name}: {value:#.5g}")

"""Make report.html from a node's checkpoint."""

import argparse
import webbrowser
from pathlib import Path

from nfisam_ros.cli.options import add_open_option
from nfisam_ros.errors import InputError

_SAMPLES = 500


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("checkpoint", type=Path, metavar="CHECKPOINT", help="the .npz file that a node has saved")
    parser.add_argument("--out", type=Path, metavar="FILE.html", help="default: beside the checkpoint, with its name")
    add_open_option(parser)


def run(args: argparse.Namespace) -> None:
    from nfisam_ros.cli.summary import verdict_lines
    from nfisam_ros.offline import resumed
    from nfisam_ros.report.page import write_page
    from nfisam_ros.report.site import SiteView
    from nfisam_ros.report.verdict import verdict_of

    if (out := args.out or args.checkpoint.with_suffix(".html")).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"--out {out}: a report's name ends in .html")
    site = SiteView(resumed(args.checkpoint, _SAMPLES))
    write_page(site, verdict := verdict_of(site), {}, False, args.checkpoint.name, out)
    print("\n".join([*verdict_lines(verdict), f"The report is {out}"]))
    if args.open:
        webbrowser.open(out.absolute().as_uri())

"""Options that several commands share."""

import argparse
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from nfisam_ros.errors import InputError

if TYPE_CHECKING:
    from nfisam_ros.settings import Settings


def positive_int(text: str) -> int:
    if not (text.strip().isdecimal() and int(text) > 0):
        raise argparse.ArgumentTypeError(f"expected a whole number above 0, but got {text!r}")
    return int(text)


def add_settings_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--config",
        type=Path,
        action="append",
        default=[],
        metavar="FILE.yaml",
        help="the node's parameter file; of several, the later ones win",
    )
    parser.add_argument(
        "--set", action="append", default=[], metavar="NAME=VALUE", help="one parameter, such as range.sigma=0.5"
    )


def add_open_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--open", action="store_true", help="show the report in a browser, if there is one")


def settings_from(args: argparse.Namespace, **overrides: Any) -> "Settings":
    """The defaults, then each --config, then each --set, then the overrides that are not None."""
    from nfisam_ros.io.parameter_files import read_parameter_file
    from nfisam_ros.settings import Settings

    settings = Settings()
    for path in args.config:
        values = read_parameter_file(path, lambda warning: print(f"warning: {warning}", file=sys.stderr))
        try:
            settings = settings.with_values(values)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
    given = {name: value for name, value in overrides.items() if value is not None}
    return settings.with_values(dict(map(_assignment, args.set)) | given)


def _assignment(text: str) -> tuple[str, str]:
    """Also as `ros2 run` spells it, name:=value."""
    name, equals, value = text.partition("=")
    if not equals:
        raise InputError(f"--set takes name=value, but got {text!r}")
    return name.removesuffix(":").strip(), value.strip()

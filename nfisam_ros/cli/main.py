"""Range-only SLAM that keeps the full posterior."""

import argparse
import sys
from collections.abc import Sequence
from importlib import import_module

from nfisam_ros.errors import InputError

COMMANDS = ("solve", "simulate", "reference", "evaluate", "calibrate", "plot")
_BAD_INPUT, _INTERRUPTED = 2, 130


def main(argv: Sequence[str] | None = None) -> int:
    try:
        args = _parser().parse_args(argv)
        args.run_command(args)
    except InputError as error:
        print(f"nfisam: error: {error}", file=sys.stderr)
        return _BAD_INPUT
    except MemoryError:
        print("nfisam: error: out of memory; try fewer samples, or set solver.lag_poses", file=sys.stderr)
        return _BAD_INPUT
    except KeyboardInterrupt:
        print("nfisam: interrupted", file=sys.stderr)
        return _INTERRUPTED
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="nfisam", description=__doc__)
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name in COMMANDS:
        module = import_module(f"nfisam_ros.cli.{name}")
        about = module.__doc__ or ""
        command = commands.add_parser(name, help=about.partition("\n")[0], description=about)
        module.add_arguments(command)
        command.set_defaults(run_command=module.run)
    return parser


if __name__ == "__main__":
    sys.exit(main())

"""Range-only SLAM that keeps the full posterior."""

import argparse
import atexit
import gc
import io
import os
import sys
from collections.abc import Sequence
from importlib import import_module

from nfisam_ros import __version__
from nfisam_ros.errors import InputError
from nfisam_ros.loading import loading

COMMANDS = ("solve", "report", "example", "simulate", "reference", "evaluate", "calibrate", "plot", "gpu")
_BAD_INPUT, _INTERRUPTED = 2, 130


def main(argv: Sequence[str] | None = None) -> int:
    if argv is None:
        _tune_process()
    try:
        with loading():
            parser = _parser()
        args = parser.parse_args(argv)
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


def _tune_process() -> None:
    """Only for a process that is the command's own, and not for a program that passes its arguments in."""
    # BLAS reads this as it loads. Its threads gain nothing on matrices this small, and spin while they wait.
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    # Python's last collection would only free memory that the system is about to take back.
    atexit.register(gc.freeze)
    if isinstance(sys.stdout, io.TextIOWrapper):  # An id may hold letters that the terminal's encoding lacks.
        sys.stdout.reconfigure(errors="backslashreplace")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="nfisam", description=__doc__)
    parser.add_argument("--version", action="version", version=f"nfisam {__version__}")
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

"""Checkpoints: a NumPy archive with a version and checksums, no pickle, and written all or nothing."""

import copy
import zipfile
import zlib
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, is_dataclass, replace
from hashlib import sha256
from pathlib import Path
from typing import Any

import numpy as np

from nfisam_ros.errors import InputError
from nfisam_ros.frontend.averaging import Averaging, LinkSamples, Sample
from nfisam_ros.frontend.backlog import Backlog, Keyframe, Observation, PlacedRange, PoseHint
from nfisam_ros.frontend.batching import Batch, Batching
from nfisam_ros.frontend.chain import Chain, Likeness
from nfisam_ros.frontend.continuity import Continuity, Rates
from nfisam_ros.frontend.conventions import Heading, UpAxis, YawUnit
from nfisam_ros.frontend.driver_filter import DriverFilter
from nfisam_ros.frontend.input_checks import InputChecks, Leaps
from nfisam_ros.frontend.intake import Intake
from nfisam_ros.frontend.measurements import OdometryReading, RangeReading
from nfisam_ros.frontend.noise import Noise, Outliers
from nfisam_ros.frontend.odometer import Odometer
from nfisam_ros.frontend.probation import Candidate, Probation
from nfisam_ros.frontend.report import Counts, Report
from nfisam_ros.frontend.roster import KnownBeacon, Roster
from nfisam_ros.frontend.selection import Selection
from nfisam_ros.frontend.standstill import Standstill
from nfisam_ros.frontend.tags import Tags
from nfisam_ros.frontend.thinning import Echo, Heard, Thinning
from nfisam_ros.frontend.track import Track, Waypoint
from nfisam_ros.frontend.unit_checks import RangeUnit, SmallSurvey, SurveyUnits
from nfisam_ros.graph.variables import Array
from nfisam_ros.inference.solver import _SAVED_CLASSES as _SOLVER_CLASSES
from nfisam_ros.inference.solver import Solver, SolverState
from nfisam_ros.inference.state.migrations import VERSION
from nfisam_ros.inference.state.serialization import decode, encode, require_readable
from nfisam_ros.io.atomic import replacing
from nfisam_ros.io.text import file_errors
from nfisam_ros.mapping import path as paths
from nfisam_ros.mapping.integrity.beacon_check import BeaconWatch
from nfisam_ros.mapping.integrity.history import History
from nfisam_ros.mapping.integrity.monitor import Monitor
from nfisam_ros.mapping.integrity.odometry_check import MirrorCheck, OdometryMonitor, ScaleCheck
from nfisam_ros.mapping.integrity.pose_check import PoseCheck, PoseMonitor, Vote
from nfisam_ros.mapping.integrity.shadowed_start import ShadowedStart
from nfisam_ros.mapping.integrity.strays import Newcomer, StrayMonitor
from nfisam_ros.mapping.integrity.suspects import BeaconMonitor
from nfisam_ros.mapping.integrity.view import AttachedRange
from nfisam_ros.mapping.journal import Journal, Repair, Section
from nfisam_ros.mapping.smoother import Replay, Smoother
from nfisam_ros.mapping.solution import Solution, Window
from nfisam_ros.settings import Settings
from nfisam_ros.settings.schema import Learned

_VERSION_KEY = "nfisam_checkpoint_version"
TRACKER_PREFIX = "tracker."


@dataclass(frozen=True)
class SavedSettings:
    """The parameters in force, with the beacons that they and `beacons.file` listed."""

    values: dict[str, Any]
    learned: list[str]
    listed: dict[str, KnownBeacon]

    @classmethod
    def of(cls, settings: Settings, listed: Mapping[str, KnownBeacon]) -> "SavedSettings":
        return cls(settings.values(), settings.learned, dict(listed))

    @property
    def settings(self) -> Settings:
        values = {name: Learned(value) if name in self.learned else value for name, value in self.values.items()}
        return Settings().with_values({name: values[name] for name in Settings.describe() if name in values})


@dataclass
class Run:
    """All that a mapper knows."""

    intake: Intake
    smoother: Smoother
    monitor: Monitor = field(default_factory=Monitor)
    saved: SavedSettings | None = None
    """None in a checkpoint of format 1."""
    pose: Array | None = None
    """Of the newest keyframe, in the mode that was followed."""

    def copy(self) -> "Run":
        """One that stays as it is while the mapper goes on. It is cheap, as all that never changes is shared."""
        run: Run = _copied(self, {})
        return run


# Checkpoints hold these classes' names and fields. `inference/state/migrations.py` says how to change them.
_SAVED_CLASSES: list[type] = [
    *(Run, SavedSettings, KnownBeacon, Intake, Roster, Report, Counts, Tags, RangeReading, OdometryReading),
    *(Odometer, Continuity, Rates, Track, Waypoint, Backlog, Keyframe, PoseHint, PlacedRange, Observation),
    *(Selection, Probation, Candidate, Thinning, Heard, Echo, Averaging, LinkSamples, Sample),
    *(InputChecks, UpAxis, YawUnit, SurveyUnits, Leaps),
    *(Heading, Standstill, Batching, Batch, DriverFilter, RangeUnit, SmallSurvey),
    *(Smoother, Replay, Journal, Section, Repair, Solution, Window, paths.Path, Chain, Likeness, Noise, Outliers),
    *(Monitor, History, AttachedRange, OdometryMonitor, MirrorCheck, ScaleCheck, PoseMonitor, PoseCheck, Vote),
    *(ShadowedStart, BeaconMonitor, BeaconWatch, StrayMonitor, Newcomer),
    *_SOLVER_CLASSES,
]


def write_checkpoint(path: Path, run: Run, replaces: bytes = b"") -> bytes:
    """Returns the file's digest. Given as `replaces` next time, it spares decoding the file to check it."""
    # The snapshots' solvers are in one table with the current one, so that the tree that they share is written once.
    arrays = {f"progress.{name}": array for name, array in encode(run, _state_of).items()}
    return write_arrays(
        path, arrays, lambda: read_checkpoint(path, replace(run.intake.settings, device="cpu")), replaces
    )


def write_arrays(path: Path, arrays: dict[str, Array], read: Callable[[], object], replaces: bytes = b"") -> bytes:
    """A file that is there is overwritten only if `read` accepts it."""
    with file_errors(path, "write"):
        if path.exists() and not (path.is_file() and sha256(path.read_bytes()).digest() == replaces):
            try:
                read()
            except InputError as error:
                raise InputError(f"{error}. It is left as it is; move it away, or save elsewhere") from None
        with replacing(path) as file, zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
            # NumPy's own compression takes longer than the encoding. The lightest leaves a third, and frees the GIL.
            for name, array in (arrays | {_VERSION_KEY: np.array(VERSION)}).items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.save(member, array)
        return sha256(path.read_bytes()).digest()


def read_checkpoint(path: Path, settings: Settings) -> Run:
    """Its settings and its list of beacons are still to be set, by resuming it."""
    arrays = read_arrays(path)
    if any(name.startswith(TRACKER_PREFIX) for name in arrays):
        raise InputError(
            f"the checkpoint {path} is of a run with no odometry, or with TDoA, ranges between beacons or fixes. "
            "Give it the same inputs, or name the beacon map beside it in beacons.file"
        )

    def part(prefix: str) -> dict[str, Array]:
        return {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}

    try:
        run = decode(part("progress."), _SAVED_CLASSES)
        if not isinstance(run, Run):
            raise InputError("it holds no run")
        if own_table := part("solver."):  # Formats 1 and 2 have one solver, apart from the rest.
            object.__setattr__(run.smoother.current, "solver", Solver.restore(settings, own_table))
    except InputError as error:
        raise InputError(f"the checkpoint {path} cannot be used: {error}") from None
    for solution in run.smoother.solutions:
        object.__setattr__(solution, "solver", _solver_of(solution.solver, settings))
    current = run.smoother.current
    if current.chain.ends and current.chain.ends[-1][0] not in current.solver.posterior.recent:
        raise InputError(f"the checkpoint {path} is damaged: its parts are not of one run")
    return run


def _state_of(part: object) -> object:
    return part._state if isinstance(part, Solver) else part


def _solver_of(saved: Solver | SolverState | None, settings: Settings) -> Solver:
    """None stands for a solver that has had no update."""
    solver = Solution.empty(settings).solver
    if saved is not None:
        solver._adopt(saved._state if isinstance(saved, Solver) else saved)
    return solver


def _copied(value: Any, copies: dict[int, Any]) -> Any:
    """Frozen dataclasses, tuples and arrays are never written to, and neither are the items of a list."""
    if isinstance(value, dict):
        return {key: _copied(item, copies) for key, item in value.items()}
    if isinstance(value, list | set | deque):
        return copy.copy(value)
    if not is_dataclass(value) or vars(type(value))["__dataclass_params__"].frozen:
        return value
    if id(value) not in copies:
        copies[id(value)] = copy.copy(value)
        vars(copies[id(value)]).update(_copied(vars(value), copies))
    return copies[id(value)]


def read_arrays(path: Path) -> dict[str, Array]:
    with file_errors(path, "read"), path.open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                if member := archive.testzip():
                    raise ValueError(f"{member} fails its checksum")
            file.seek(0)
            with np.load(file, allow_pickle=False) as archive:
                arrays = dict(archive)
            version = int(arrays[_VERSION_KEY]) if _VERSION_KEY in arrays else None
        except zlib.error:
            raise InputError(f"the checkpoint {path} is damaged: it does not unpack to its checksum") from None
        except Exception as error:  # Damage shows as any error of zipfile or NumPy.
            raise InputError(f"the checkpoint {path} is damaged: {error}") from None
    if version is None:
        raise InputError(f"{path} is not a checkpoint: it has no version")
    require_readable(version, f"the checkpoint {path}")
    return arrays

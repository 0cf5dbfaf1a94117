"""Checkpoints: a NumPy archive with a version and checksums, no pickle, and written all or nothing."""

import zipfile
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from hashlib import sha256
from pathlib import Path
from typing import Any

import numpy as np

from nfisam_ros.errors import InputError
from nfisam_ros.frontend.backlog import Backlog, Keyframe, PlacedRange, PoseHint
from nfisam_ros.frontend.chain import Chain, Likeness
from nfisam_ros.frontend.continuity import Continuity, Rates
from nfisam_ros.frontend.measurements import OdometryReading
from nfisam_ros.frontend.noise import Noise, Outliers
from nfisam_ros.frontend.odometer import Odometer
from nfisam_ros.frontend.report import Counts
from nfisam_ros.frontend.roster import KnownBeacon
from nfisam_ros.frontend.track import Track, Waypoint
from nfisam_ros.graph.mounting import Mounting
from nfisam_ros.graph.ranges import NullHypothesis
from nfisam_ros.graph.variables import Altitude, Array, Pose
from nfisam_ros.inference.solver import Solver
from nfisam_ros.inference.state.migrations import VERSION
from nfisam_ros.inference.state.serialization import decode, encode, require_readable
from nfisam_ros.io.atomic import replacing
from nfisam_ros.io.text import file_errors
from nfisam_ros.mapping.learning.record import Record
from nfisam_ros.settings import Settings
from nfisam_ros.settings.schema import Learned

_VERSION_KEY = "nfisam_checkpoint_version"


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
class Progress:
    """All of a run but the solver."""

    odometer: Odometer | None
    backlog: Backlog
    counts: Counts
    beacon_ids: list[str]
    chain: Chain
    stamps: dict[Pose, float]
    poses: dict[Pose, Array]
    noise: Noise = field(default_factory=Noise)
    record: Record | None = None
    """None in a checkpoint from before the sensors were learned."""
    tilts: dict[Pose, tuple[float, float]] = field(default_factory=dict)
    altitudes: dict[Altitude, float] = field(default_factory=dict)
    made: SavedSettings | None = None
    """None in a checkpoint of format 1."""


# Checkpoints hold these classes' names and fields. `inference/state/migrations.py` says how to change them.
_SAVED_CLASSES: list[type] = [
    *(Progress, Odometer, Continuity, Rates, OdometryReading, Track, Waypoint),
    *(Backlog, Keyframe, PoseHint, PlacedRange, Counts, Chain),
    *(Noise, Outliers, NullHypothesis, Record, Mounting, Likeness, SavedSettings, KnownBeacon),
]


def write_checkpoint(path: Path, progress: Progress, solver: Solver, replaces: bytes = b"") -> bytes:
    """Returns the file's digest. Given as `replaces` next time, it spares decoding the file to check it."""
    parts = {"progress": encode(progress), "solver": solver.state()}
    arrays = {f"{part}.{name}": array for part, state in parts.items() for name, array in state.items()}
    with file_errors(path, "write"):
        if path.exists() and not (path.is_file() and sha256(path.read_bytes()).digest() == replaces):
            try:
                read_checkpoint(path, replace(solver.settings, device="cpu"))
            except InputError as error:
                raise InputError(f"{error}. It is left as it is; move it away, or save elsewhere") from None
        with replacing(path) as file:
            np.savez(file, **arrays, **{_VERSION_KEY: np.array(VERSION)})  # type: ignore[arg-type]
        return sha256(path.read_bytes()).digest()


def read_checkpoint(path: Path, settings: Settings) -> tuple[Progress, Solver]:
    arrays = _read_arrays(path)

    def part(prefix: str) -> dict[str, Array]:
        return {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}

    try:
        progress, solver = decode(part("progress."), _SAVED_CLASSES), Solver.restore(settings, part("solver."))
    except InputError as error:
        raise InputError(f"the checkpoint {path} cannot be used: {error}") from None
    ends = progress.chain.ends if isinstance(progress, Progress) else None
    if ends is None or (ends and ends[-1][0] not in solver.posterior.recent):
        raise InputError(f"the checkpoint {path} is damaged: its parts are not of one run")
    return progress, solver


def _read_arrays(path: Path) -> dict[str, Array]:
    with file_errors(path, "read"), path.open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                if member := archive.testzip():
                    raise ValueError(f"{member} fails its checksum")
            file.seek(0)
            with np.load(file, allow_pickle=False) as archive:
                arrays = dict(archive)
            version = int(arrays[_VERSION_KEY]) if _VERSION_KEY in arrays else None
        except Exception as error:  # Damage shows as any error of zipfile, zlib or NumPy.
            raise InputError(f"the checkpoint {path} is damaged: {error}") from None
    if version is None:
        raise InputError(f"{path} is not a checkpoint: it has no version")
    require_readable(version, f"the checkpoint {path}")
    return arrays

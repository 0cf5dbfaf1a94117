"""The folder that a run leaves: its samples, its trajectory and its report."""

import json
import re
import shutil
import tempfile
import zipfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np

from nfisam_ros.errors import InputError
from nfisam_ros.frontend.attitude import spatial_poses, yaw_and_tilt
from nfisam_ros.graph import se2
from nfisam_ros.graph.ranges import Range
from nfisam_ros.graph.variables import Array, Beacon, Pose, Samples, Scalar, Variable
from nfisam_ros.io.evidence import Frame, Misses, misses_of
from nfisam_ros.io.graph_records import robots
from nfisam_ros.io.text import file_errors, line_error, read_text, write_text

PICTURE = "posterior.png"
PAGE = "report.html"
BEACON_MAP = "beacon_map.csv"
_RESULT_FILE = re.compile(
    r"steps/\d{4,}\.npz|posterior\.(npz|png)|trajectory(_[A-Z])?\.tum|(report|associations)\.json"
    r"|beacon_map\.(csv|geojson)|report\.html"
)
_KIND_OF_WIDTH: dict[int, type[Variable]] = {kind.dim: kind for kind in (Pose, Beacon, Scalar)}


@dataclass(frozen=True)
class Association:
    """The belief in each candidate of one ambiguous range."""

    observer: str
    distance: float
    beliefs: dict[str, float]

    @classmethod
    def of(cls, factor: Range, beliefs: Iterable[float]) -> "Association":
        return cls(factor.observer, factor.distance, dict(zip(factor.targets, map(float, beliefs), strict=True)))


@dataclass
class Run:
    samples: Samples
    stamps: Mapping[Pose, float]
    report: dict[str, Any] = field(default_factory=dict)
    associations: list[Association] = field(default_factory=list)
    older_poses: Mapping[Pose, Array] = field(default_factory=dict)
    """Estimates that hold in place of the samples' means, as for poses that left the fixed lag and have none."""
    heights_and_tilts: Mapping[Pose, Array] = field(default_factory=dict)
    """The z, roll and pitch of each pose. Empty for a planar robot."""
    robots: Mapping[str, Sequence[Pose]] = field(default_factory=dict)
    """Each one's poses, in the order of their names, if a log had several."""
    misses: Misses = field(default_factory=lambda: misses_of([], {}))
    history: Sequence[Frame] = ()
    given_heights: Mapping[str, float] = field(default_factory=dict)
    """These three are for the report alone, and are not written."""

    def label(self, beacon: str) -> str:
        """The beacon's name as the user wrote it: a log's has an L before its id."""
        return beacon.removeprefix(self.report.get("beacon_prefix", ""))

    def path(self) -> dict[Pose, Array]:
        """The mean of each pose, in time order."""
        means = {pose: _mean_pose(self.samples[pose]) for pose in self.stamps if pose in self.samples}
        means = {**means, **self.older_poses}
        return {pose: means[pose] for pose in sorted(self.stamps, key=self.stamps.__getitem__) if pose in means}


@contextmanager
def run_folder(out: Path | str) -> Iterator[Path]:
    """Yields an empty folder to write a run to, which at the end replaces any earlier run in `out`.

    It fails at once if `out` cannot be written. If the run fails, `out` stays as it was. Other files are left alone.
    """
    out = Path(out)
    with file_errors(out, "write to"):
        is_new = not out.exists()
        out.mkdir(parents=True, exist_ok=True)
        if (out / "steps").is_file():
            raise InputError(f"cannot write to {out}: {out / 'steps'} is a file, where a folder is needed")
        if folders := [path for path in _results_in(out) if path.is_dir()]:
            raise InputError(f"cannot write to {out}: {folders[0]} is a folder, where a file is needed")
        staging = Path(tempfile.mkdtemp(prefix=".unfinished-", dir=out))
    try:
        yield staging
        with file_errors(out, "write to"):
            _remove_run(out)
            for path in sorted(path for path in staging.rglob("*") if path.is_file()):
                target = out / path.relative_to(staging)
                target.parent.mkdir(parents=True, exist_ok=True)
                path.replace(target)
    finally:
        shutil.rmtree(staging, ignore_errors=True)
        if is_new:
            with suppress(OSError):
                out.rmdir()


def file_name(robot: str) -> str:
    return quote(robot, safe=" @+")


def write_step(folder: Path, step: int, samples: Samples) -> None:
    write_samples(folder / "steps" / f"{step:04d}.npz", samples)


def write_run(folder: Path, run: Run) -> None:
    write_samples(folder / "posterior.npz", run.samples)
    path = run.path()
    paths = run.robots or {robot: poses for robot, poses in robots(path).items() if re.fullmatch("[A-Z]", robot)}
    own = {robot: {pose: path[pose] for pose in poses} for robot, poses in paths.items()}
    _write_tum(folder / "trajectory.tum", next(iter(own.values())) if run.robots else path, run)
    for robot, poses in own.items() if run.robots or len(robots(path)) > 1 else ():
        _write_tum(folder / f"trajectory_{file_name(robot)}.tum", poses, run)
    poses_of = {"poses": dict(run.robots)} if run.robots else {}
    _write_json(folder / "report.json", run.report | {"stamps": {pose: run.stamps[pose] for pose in path}} | poses_of)
    if run.associations:
        _write_json(folder / "associations.json", [vars(association) for association in run.associations])


def write_samples(path: Path, samples: Samples) -> None:
    """As `numpy.savez` does, but for any name: that takes them as keywords, of which it has some of its own."""
    with file_errors(path, "write"):
        path.parent.mkdir(parents=True, exist_ok=True)
        with zipfile.ZipFile(path, "w") as archive:
            for name, values in samples.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.save(member, np.ascontiguousarray(values), allow_pickle=False)


def read_run(folder: Path | str) -> Run:
    """Only posterior.npz is required, so that another program's samples can be read."""
    folder = Path(folder)
    samples = read_samples(folder / "posterior.npz")
    poses = [variable for variable in samples if isinstance(variable, Pose)]
    report = _read_json(folder / "report.json", {})
    try:
        stamps = report.pop("stamps", None) or {pose: at for at, pose in enumerate(poses)}
        associations = [Association(**entry) for entry in _read_json(folder / "associations.json", [])]
        run = Run(samples, {pose: float(stamps[pose]) for pose in poses if pose in stamps}, report, associations)
        poses_of = dict(report.pop("poses", {}))
        run.robots = {name: [Pose(pose) for pose in own if pose in run.stamps] for name, own in poses_of.items()}
    except (TypeError, ValueError) as error:
        raise InputError(f"{folder}: the report or the associations are not those of a run: {error}") from None
    files = {f"trajectory_{file_name(robot)}.tum": own for robot, own in poses_of.items()} or {"trajectory.tum": stamps}
    for name, own in files.items():
        run.heights_and_tilts = {
            **run.heights_and_tilts,
            **_read_heights_and_tilts(folder / name, list(map(Pose, own))),
        }
    return run


def step_files(folder: Path | str) -> list[Path]:
    files = (path for path in (Path(folder) / "steps").glob("*.npz") if re.fullmatch("[0-9]+", path.stem))
    return sorted(files, key=lambda path: int(path.stem))


def read_samples(path: Path | str) -> dict[Variable, Array]:
    """The width of an array tells the kind of its variable."""
    with file_errors(path, "read"), Path(path).open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                arrays = {
                    name.removesuffix(".npy"): np.lib.format.read_array(archive.open(name)).astype(float)
                    for name in archive.namelist()
                }
        except (zipfile.BadZipFile, ValueError, EOFError) as error:
            raise InputError(f"{path} is not an .npz file of samples: {error}") from None
    for name, values in arrays.items():
        if values.ndim != 2 or not len(values) or values.shape[1] not in _KIND_OF_WIDTH:
            raise InputError(f"{path}: {name} has shape {values.shape}, where samples have rows of 1, 2 or 3 numbers")
    return {_KIND_OF_WIDTH[values.shape[1]](name): values for name, values in arrays.items()}


def _results_in(out: Path) -> list[Path]:
    """Only the report tells which files are named after the run's robots, and which are the user's own."""
    paths, names = [*out.glob("steps/*"), *out.iterdir()], list[str]()
    with suppress(InputError, TypeError):
        names = list(map(file_name, _read_json(out / "report.json", {}).get("poses", ())))
    own = {form.format(name) for name in names for form in ("trajectory_{}.tum", "beacon_map_{}.csv")}
    return [path for path in paths if (name := path.relative_to(out).as_posix()) in own or _RESULT_FILE.fullmatch(name)]


def _remove_run(out: Path) -> None:
    for path in _results_in(out):
        path.unlink()
    with suppress(OSError):
        (out / "steps").rmdir()


def _mean_pose(samples: Array) -> Array:
    return np.append(samples[:, :2].mean(0), se2.mean_angle(samples[:, 2]))


def _read_heights_and_tilts(path: Path, poses: list[Pose]) -> dict[Pose, Array]:
    """Empty unless the file has a row for each pose, and one of them leaves the plane."""
    lines = [line.split() for line in read_text(path).splitlines()] if path.is_file() else []
    try:
        rows = np.array(lines, float).reshape(len(poses), 8)
    except ValueError:
        return {}
    lifted = {pose: np.array([row[3], *yaw_and_tilt(*row[4:])[1]]) for pose, row in zip(poses, rows, strict=True)}
    return lifted if rows[:, 3:6].any() else {}


def _write_tum(path: Path, poses: Mapping[Pose, Array], run: Run) -> None:
    lifted = np.reshape([run.heights_and_tilts.get(pose, np.zeros(3)) for pose in poses], (-1, 3))
    spatial = spatial_poses(np.reshape(list(poses.values()), (-1, 3)), lifted)
    rows = np.column_stack([[run.stamps[pose] for pose in poses], spatial])
    write_text(path, "".join(" ".join(f"{number:.9f}" for number in row) + "\n" for row in rows))


def _write_json(path: Path, content: object) -> None:
    write_text(path, json.dumps(content, indent=1, default=lambda value: value.tolist()) + "\n")


def _read_json(path: Path, absent: Any) -> Any:
    if not path.exists():
        return absent
    try:
        content = json.loads(read_text(path))
    except json.JSONDecodeError as error:
        raise line_error(path, error.lineno, error.msg) from None
    if not isinstance(content, type(absent)):
        raise InputError(f"{path}: expected a JSON {'object' if isinstance(absent, dict) else 'array'}")
    return content

"""Where the node keeps its runs."""

import fcntl
import os
import tempfile
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from nfisam_ros.errors import InputError
from nfisam_ros.io.dated_runs import MAY_GO, free_dated_names, map_beside, prune
from nfisam_ros.io.text import file_errors
from nfisam_ros.ros.engines import Engine, engine_for
from nfisam_ros.settings import Settings


class Storage:
    """The current run lives in `node.checkpoint`. Without one, and once it has ended, a run has a dated file."""

    def __init__(self, settings: Settings, node_name: str) -> None:
        """Raises `InputError` if `node.checkpoint` cannot be written, or another node has it."""
        home = Path(os.environ.get("ROS_HOME") or "~/.ros") / "nfisam"
        self._default = (home / f"{node_name.strip('/').replace('/', '.')}.npz").expanduser().absolute()
        self._is_named, self._kept = bool(settings.node.checkpoint), settings.node.kept_runs
        self._base = Path(settings.node.checkpoint).expanduser().absolute() if self._is_named else self._default
        self._survey = Path(settings.beacons.file).expanduser().resolve()
        self._lock: _Lock | None = None
        self._aside: Path | None = None
        """Where the run that is being retired goes. It stays the same while that is tried again."""
        self.path = self._base
        if not self._is_named:
            self._take_dated_name()
            return
        self.probe()
        if not (lock := _Lock(self.path)).take():
            raise InputError(f"another node is using the checkpoint {self.path}; give each its own node.checkpoint")
        self._lock = lock

    def probe(self) -> None:
        """Raises `InputError` if a save would fail for want of a folder, of permission or of any space."""
        with file_errors(self.path, "write"):
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryFile(dir=self.path.parent, buffering=0) as file:
                file.write(b"nfisam")

    def resume(self, settings: Settings) -> Engine | None:
        return engine_for(settings).load(self.path, settings) if self.path.exists() else None

    def save(self, mapper: Engine) -> str:
        """Writes the checkpoint and the beacon map, and says where."""
        return self._write(mapper, self.path, [] if self._is_named else [MAY_GO])

    def retire(self, mapper: Engine) -> str:
        """Saves a run that has ended where no later one overwrites it, nor resumes from it. If it raises, try again."""
        if not self._is_named:
            written = self.save(mapper)
            self._take_dated_name()
            return written
        self._aside = self._aside or next(free_dated_names(self._base))
        written = self._write(mapper, self._aside, [MAY_GO])
        with file_errors(self.path, "remove"):
            self.path.unlink(missing_ok=True)
        self._aside = None
        return written

    def rescue(self, mapper: Engine) -> str:
        """Saves a run that has no other place to go, in ROS_HOME or else among the temporary files."""
        if self._default.parent != self._base.parent:
            with suppress(InputError):
                return self._write(mapper, next(free_dated_names(self._default)))
        return self._write(mapper, next(free_dated_names(Path(tempfile.gettempdir()) / self._default.name)))

    def prune(self) -> list[Path]:
        return prune(self._base, self._kept, {self._survey, self.path.resolve()})

    def close(self) -> None:
        if self._lock:
            self._lock.release()

    def _take_dated_name(self) -> None:
        """Two nodes of one name may start in the same second. If the folder cannot be written, saves will say so."""
        ended, self._lock = self._lock, None
        for path in free_dated_names(self._base):
            self.path, lock = path, _Lock(path)
            try:
                if lock.take():
                    self._lock = lock
                    break
            except InputError:
                break
        if ended:
            ended.release()

    def _write(self, mapper: Engine, path: Path, notes: Iterable[str] = ()) -> str:
        with file_errors(path.parent, "create"):
            path.parent.mkdir(parents=True, exist_ok=True)
        mapper.save(path)
        beacon_map = map_beside(path)
        if beacon_map.resolve() == self._survey:
            return f"{path}; {beacon_map} is beacons.file, so it stays as it is"
        return f"{path}, and {mapper.export_map(beacon_map, notes)} beacons to {beacon_map}"


class _Lock:
    """On a file beside the checkpoint, which is itself replaced at each save. The system frees it after a crash."""

    def __init__(self, checkpoint: Path) -> None:
        self._checkpoint = checkpoint.resolve()
        self._path, self._descriptor = self._checkpoint.with_name(f".{self._checkpoint.name}.lock"), -1

    def take(self) -> bool:
        with file_errors(self._checkpoint, "write"):
            self._path.parent.mkdir(parents=True, exist_ok=True)
            while True:
                self._descriptor = os.open(self._path, os.O_RDWR | os.O_CREAT, 0o666)
                try:
                    fcntl.flock(self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                except BlockingIOError:
                    os.close(self._descriptor)
                    return False
                # A node that ended meanwhile has removed the file that was opened.
                if os.fstat(self._descriptor).st_nlink:
                    return True
                os.close(self._descriptor)

    def release(self) -> None:
        with suppress(OSError):
            self._path.unlink()
        os.close(self._descriptor)

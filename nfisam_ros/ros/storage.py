"""Where the node keeps its runs."""

import os
import time
from itertools import count
from pathlib import Path

from nfisam_ros.io.text import file_errors
from nfisam_ros.mapper import Mapper
from nfisam_ros.settings import Settings


class Storage:
    """The current run lives in `node.checkpoint`. Without one, and once it has ended, a run has a dated file."""

    def __init__(self, settings: Settings, node_name: str) -> None:
        home = Path(os.environ.get("ROS_HOME") or "~/.ros") / "nfisam"
        default = home / f"{node_name.strip('/').replace('/', '.')}.npz"
        self._is_named = bool(settings.node.checkpoint)
        self._base = Path(settings.node.checkpoint or default).expanduser().absolute()
        self._survey = Path(settings.beacons.file).expanduser().resolve()
        self.path = self._base if self._is_named else self._dated()

    def resume(self, settings: Settings) -> Mapper | None:
        return Mapper.load(self.path, settings) if self.path.exists() else None

    def save(self, mapper: Mapper) -> str:
        """Writes the checkpoint and the beacon map, and says where."""
        return self._write(mapper, self.path)

    def retire(self, mapper: Mapper) -> str:
        """Saves a run that has ended where no later one overwrites it, nor resumes from it."""
        if not self._is_named:
            path, self.path = self.path, self._dated(self.path)
            return self._write(mapper, path)
        written = self._write(mapper, self._dated())
        with file_errors(self.path, "remove"):
            self.path.unlink(missing_ok=True)
        return written

    def _write(self, mapper: Mapper, path: Path) -> str:
        with file_errors(path.parent, "create"):
            path.parent.mkdir(parents=True, exist_ok=True)
        mapper.save(path)
        beacon_map = path.with_suffix(".beacons.csv")
        if beacon_map.resolve() == self._survey:
            return f"{path}; {beacon_map} is beacons.file, so it stays as it is"
        return f"{path}, and {mapper.export_map(beacon_map)} beacons to {beacon_map}"

    def _dated(self, taken: Path | None = None) -> Path:
        stem = f"{self._base.stem}-{time.strftime('%Y%m%d-%H%M%S')}"
        paths = (self._base.with_stem(f"{stem}-{number}" if number else stem) for number in count())
        return next(path for path in paths if path != taken and not path.exists())

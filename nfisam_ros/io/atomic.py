"""Writing a file all or nothing."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from nfisam_ros.io.text import file_errors


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Whenever the process or the power fails, `path` holds the old content or the new."""
    # One fixed name, so that crashes leave one such file at most.
    partial = path.parent / f"{path.name}.partial"
    with file_errors(path, "write"):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with partial.open("wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
        if os.name == "posix":
            folder = os.open(path.parent, os.O_RDONLY)
            try:
                os.fsync(folder)
            finally:
                os.close(folder)

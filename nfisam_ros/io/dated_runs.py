"""The dated files that ended runs are kept in, and the rule by which old ones go."""

import re
import time
from collections.abc import Collection, Iterator, Mapping
from itertools import count
from pathlib import Path

import numpy as np

from nfisam_ros.errors import InputError
from nfisam_ros.frontend.roster import KnownBeacon
from nfisam_ros.graph import se2
from nfisam_ros.io.beacon_map import read_beacon_map
from nfisam_ros.io.text import file_errors, read_lossy_text

MAY_GO = "The node may delete this run once a newer one holds the same map. Remove this line to keep it."
_SAME_METRES, _SAME_SIGMAS = 0.3, 4.0


def map_beside(checkpoint: Path) -> Path:
    return checkpoint.with_suffix(".beacons.csv")


def free_dated_names(base: Path) -> Iterator[Path]:
    stem = f"{base.stem}-{time.strftime('%Y%m%d-%H%M%S')}"
    paths = (base.with_stem(f"{stem}-{number}" if number else stem) for number in count())
    return (path for path in paths if not path.exists() and not map_beside(path).exists())


def prune(base: Path, kept: int, in_use: Collection[Path]) -> list[Path]:
    """Delete the dated runs beyond the newest `kept` whose maps newer runs hold too. Returns their checkpoints.

    The largest checkpoint stays in any case, and so does a run whose map lacks the line `MAY_GO` or cannot be read.
    """
    dated = re.compile(re.escape(base.stem) + r"-\d{8}-\d{6}(-\d+)?" + re.escape(base.suffix))
    with file_errors(base.parent, "tidy"):
        runs = [path for path in base.parent.iterdir() if dated.fullmatch(path.name)]
        if not 0 < kept < len(runs):
            return []
        runs.sort(key=lambda path: path.stat().st_mtime_ns, reverse=True)
        staying = {*runs[:kept], max(runs, key=lambda path: path.stat().st_size)}
        newer_maps: list[Mapping[str, KnownBeacon]] = []
        deleted = []
        for run in runs:
            beacons, may_go = _placed_beacons(map_beside(run))
            may_go &= run not in staying and all(path.resolve() not in in_use for path in (run, map_beside(run)))
            if may_go and (not beacons or any(_holds(newer, beacons) for newer in newer_maps)):
                run.unlink()
                map_beside(run).unlink()
                map_beside(run).with_suffix(".geojson").unlink(missing_ok=True)
                deleted.append(run)
            else:
                newer_maps.append(beacons)
    return deleted


def _placed_beacons(path: Path) -> tuple[dict[str, KnownBeacon], bool]:
    """Also returns whether the run may be deleted."""
    try:
        text = read_lossy_text(path)
        has_rows = sum(not line.startswith("#") for line in text.splitlines()) > 1
        beacons = read_beacon_map(path, 0.0) if has_rows else {}
    except InputError:
        return {}, False
    return {beacon_id: known for beacon_id, known in beacons.items() if known.position}, MAY_GO in text


def _holds(newer: Mapping[str, KnownBeacon], older: Mapping[str, KnownBeacon]) -> bool:
    """Two sites may use the same ids, so the shapes must agree too."""
    if not newer.keys() >= older.keys():
        return False
    ours, theirs = (np.array([beacons[each].position for each in older]) for beacons in (older, newer))
    misses = np.linalg.norm(se2.to_world(se2.rigid_alignment(ours, theirs), ours) - theirs, axis=1)
    return bool((misses < _SAME_METRES + _SAME_SIGMAS * np.array([known.sigma for known in older.values()])).all())

"""The report as one HTML file, which holds its data, its script and Plotly's."""

import html
import json
from collections.abc import Mapping
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Any

import numpy as np
import yaml

from nfisam_ros.evaluation.metrics import Named
from nfisam_ros.graph import se2
from nfisam_ros.graph.variables import Array
from nfisam_ros.io.text import write_text
from nfisam_ros.report.coverage import POOR_SIGMAS
from nfisam_ros.report.site import BeaconView, SiteView
from nfisam_ros.report.verdict import Verdict
from nfisam_ros.settings import Settings

_CLOUD_POINTS, _MOST_OF_A_CLOUD, _LEAST_OF_A_CLOUD = 4000, 250, 6
"""A browser draws some thousands of points at once. An open beacon's cloud gets ten shares of them."""
_PATH_POINTS, _MISS_POINTS, _MOST_MISSES_OF_A_BEACON = 6000, 40_000, 1200
_FLIGHT_METRES = 0.5
"""Paths that span more in height are offered in three dimensions."""
_RESOLVED_SHARE = 0.02
"""In the replay, a cloud that is narrower than this share of the map is drawn with few points."""


def write_page(site: SiteView, verdict: Verdict, truth: Named, is_aligned: bool, title: str, path: Path) -> None:
    """A truth that `is_aligned` is in another frame than the run."""
    from plotly.offline import get_plotlyjs

    began = site.began
    data = {
        "verdict": {**verdict._asdict(), "findings": [each._asdict() for each in verdict.findings]},
        "beacons": [_beacon(each, site, began) for each in site.beacons],
        "paths": _paths(site, began),
        "frames": _frames(site, began),
        "isFlight": any(np.ptp(own.places[:, 2]) > _FLIGHT_METRES for own in site.paths.values()),
        "tolerance": site.tolerance,
        "coverage": _coverage(site),
        "parameters": _parameters(site.run.report),
        "errors": _errors(site, truth, is_aligned, began),
    }
    own = {name: (files(__package__) / f"page.{name}").read_text("utf-8") for name in ("html", "css", "js")}
    # No text in the data can then end its script element.
    text = json.dumps(data, separators=(",", ":"), default=_plain, allow_nan=False).replace("<", "\\u003c")
    parts = {"title": html.escape(title), "css": own["css"], "js": own["js"], "data": text, "plotly": get_plotlyjs()}
    write_text(path, Template(own["html"]).substitute(parts))


def _plain(values: Any) -> Any:
    """To the millimetre, and null for what is not finite."""
    rounded = np.round(np.asarray(values, float), 3)
    return np.where(np.isfinite(rounded), rounded.astype(object), np.array(None)).tolist()


def _spaced(count: int, most: int) -> Array:
    return np.unique(np.linspace(0, count - 1, min(count, most)).astype(int))


def _beacon(beacon: BeaconView, site: SiteView, began: float) -> dict[str, Any]:
    misses = beacon.misses
    shown = _spaced(len(misses.metres), min(_MISS_POINTS // len(site.beacons), _MOST_MISSES_OF_A_BEACON))
    return {
        "id": beacon.id,
        "state": "suspect" if beacon.is_suspect else "open" if beacon.is_open else "placed",
        "place": beacon.place,
        "sigma": np.float32(beacon.sigma),
        "height": beacon.height and np.array(beacon.height),
        "offset": beacon.offset and np.array(beacon.offset),
        "move": beacon.move and np.append(beacon.move.stamp - began, beacon.move.old_place),
        "readings": len(misses.metres),
        "missing": np.float32((np.abs(misses.metres) > site.tolerance).sum() / max(len(misses.metres), 1)),
        "misses": np.column_stack([misses.stamps - began, misses.places, misses.metres])[shown].T,
    }


def _paths(site: SiteView, began: float) -> list[dict[str, Any]]:
    return [
        {"name": name, "rows": np.column_stack([own.stamps - began, own.places])[shown].T}
        for name, own in site.paths.items()
        for shown in [_spaced(len(own.stamps), _PATH_POINTS // len(site.paths))]
    ]


def _frames(site: SiteView, began: float) -> list[dict[str, Any]]:
    """The last is the result. Each cloud is given with the index of its beacon."""
    run, index_of = site.run, {each.id: index for index, each in enumerate(site.beacons)}
    frames = [(stamp, {run.label(name): own for name, own in clouds.items()}) for stamp, clouds in run.history]
    ended = max((float(own.stamps.max()) for own in site.paths.values()), default=began)
    size, result = np.ptp([each.place for each in site.beacons] or [np.zeros(2)], axis=0).max() + 1.0, []
    for stamp, clouds in [*frames, (ended, {each.id: each.cloud for each in site.beacons})]:
        shares = {name: 10 if own.std(0).max() > _RESOLVED_SHARE * size else 1 for name, own in clouds.items()}
        unit = _CLOUD_POINTS / max(sum(shares.values()), 1)
        counts = {
            name: int(np.clip(unit * share, _LEAST_OF_A_CLOUD, _MOST_OF_A_CLOUD)) for name, share in shares.items()
        }
        own = [[index_of[name], cloud[: counts[name]].T] for name, cloud in clouds.items() if name in index_of]
        result.append({"seconds": np.float32(stamp - began), "clouds": own})
    return result


def _coverage(site: SiteView) -> dict[str, Any] | None:
    if not (coverage := site.coverage):
        return None
    (x, y), numbers = coverage.axes, [coverage.sigma, coverage.reach, POOR_SIGMAS * coverage.sigma]
    own = dict(zip(("sigma", "reach", "poor"), numbers, strict=True))
    return {"x": x, "y": y, "errors": coverage.errors, "next": coverage.suggestion()._asdict(), **own}


def _parameters(report: Mapping[str, Any]) -> str:
    """As a parameter file has them. A fleet's differ by robot."""

    def settable(values: Mapping[str, float]) -> dict[str, float]:
        return {name: float(f"{value:.4g}") for name, value in values.items() if name in Settings.describe()}

    values: dict[str, Any] = settable(report.get("calibration", {}))
    robots = {robot: settable(own["calibration"]) for robot, own in report.get("robots", {}).items()}
    if overrides := [f"{robot}/{name}={value}" for robot, own in robots.items() for name, value in own.items()]:
        values["fleet.overrides"] = overrides
    return yaml.safe_dump({"/**": {"ros__parameters": values}}, sort_keys=False) if values else ""


def _errors(site: SiteView, truth: Named, is_aligned: bool, began: float) -> list[dict[str, Any]]:
    """In plan. If the truth had to be moved onto the paths, each sample of them is too."""
    rows = [
        (name, pose, stamp, place)
        for name, own in site.paths.items()
        for pose, stamp, place in zip(*own, strict=True)
        if pose in truth
    ]
    if len(rows) < 2:
        return []
    ours, true = np.array([row[3][:2] for row in rows]), np.array([truth[row[1]][:2] for row in rows])
    if is_aligned:
        images = [true, true * [1, -1]][: 2 if site.run.report.get("frame") == "beacons" else 1]
        moved = [se2.to_world(se2.rigid_alignment(each, ours), each) for each in images]
        true = min(moved, key=lambda each: np.square(each - ours).sum())
    sampled = [index for index, row in enumerate(rows) if row[1] in site.run.samples]
    sigmas = np.full(len(rows), np.nan)
    if sampled:
        clouds = np.array([site.run.samples[rows[index][1]][:, :2] @ [1, 1j] for index in sampled])
        sigmas[sampled] = (se2.without_common_motion(clouds) if is_aligned else clouds).std(1)
    table = np.column_stack([[row[2] - began for row in rows], np.linalg.norm(ours - true, axis=1), sigmas])
    names, most = np.array([row[0] for row in rows]), _PATH_POINTS // len(site.paths)
    own = {name: table[names == name] for name in dict.fromkeys(names.tolist())}
    return [{"name": name, "rows": each[_spaced(len(each), most)].T} for name, each in own.items()]

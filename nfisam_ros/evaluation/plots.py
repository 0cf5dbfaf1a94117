"""Pictures of posteriors. They need no display, and draw names as plain text."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from nfisam_ros.errors import InputError
from nfisam_ros.evaluation.metrics import Named, mean_position, named_by_dim, paired_positions, rigid_alignment
from nfisam_ros.evaluation.shape import sharpened
from nfisam_ros.graph import se2
from nfisam_ros.graph.variables import Array, Pose
from nfisam_ros.io.graph_records import robots
from nfisam_ros.io.results import Run

_PALETTE = [matplotlib.colormaps["tab10"](index) for index in (0, 1, 2, 3, 4, 5, 6, 8, 9)]
_POSE_POINTS = 20_000
_BEACON_POINTS = 50_000
"""In all. On a site of hundreds of beacons, more would only land on the same few pixels."""
_MOST_LABELS = 60
"""With more beacons than this, their names would hide the map."""
_LABEL_LENGTH = 40
_LONE_PANEL = {"left": 0.1, "right": 0.98, "bottom": 0.11, "top": 0.91}
"""Fixed margins, since an automatic layout draws the figure twice."""


@contextmanager
def _any_script() -> Iterator[None]:
    """A letter that the font lacks is drawn as a box, which is no cause for a warning."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
        yield


def plot_posterior(
    samples: Named, path: Path, *, truth: Named | None = None, align: bool = False, title: str = ""
) -> None:
    """The mean trajectory, the clouds and any truth. `align` moves a truth from its own frame onto the estimate."""
    plot_side_by_side({title: samples}, path, truth=moved_onto(samples, truth or {}) if align else truth)


def plot_run(run: Run, path: Path, *, truth: Named | None = None, align: bool = False, title: str = "") -> None:
    """As `plot_posterior`, with the beacons' ids, the suspects marked, and the map's shape drawn sharply."""
    samples: Named = run.samples
    report, notes = run.report, []
    if report.get("frame") == "start":
        samples, swing = sharpened(samples, set(report["unresolved_beacons"]))
        notes.append(f"Left out: the whole map's turn about the start, ± {np.degrees(swing):.1f}°")
    if troubles := report.get("troubles"):
        notes.append(f"{len(troubles)} WARNING{'S' * (len(troubles) > 1)}: see report.html")
    truth = moved_onto(samples, truth or {}) if align or report.get("frame") == "start" else truth
    labels = {name: run.label(name) for name in named_by_dim(samples, 2)}
    labels |= {
        name: f"{label} (suspect)" for name, label in labels.items() if label in report.get("suspect_beacons", ())
    }
    plot_side_by_side({"\n".join([title, *notes]): samples}, path, truth=truth, labels=labels)


@_any_script()
def plot_side_by_side(
    runs: Mapping[str, Named], path: Path, *, truth: Named | None = None, labels: Mapping[str, str] | None = None
) -> None:
    """One panel a run, on the same axes and in the same colours. `labels` stand for the beacons' names."""
    columns = min(len(runs), 3)
    rows, size = -(-len(runs) // columns), 8 if len(runs) == 1 else 5
    figure = Figure((size * columns, 0.9 * size * rows), layout="constrained" if len(runs) > 1 else None)
    if len(runs) == 1:
        figure.subplots_adjust(**_LONE_PANEL)
    colours = _colours(list(runs.values()))
    truths = [_of(samples, truth) for samples in runs.values()]
    limits = _limits([*runs.values(), *truths])
    for index, (title, samples) in enumerate(runs.items()):
        axes = figure.add_subplot(rows, columns, index + 1)
        _draw(axes, samples, truths[index], colours, limits, title)
        for text in axes.texts:
            text.set_text(_short((labels or {}).get(text.get_gid() or "", text.get_text())))
    _legend(figure, "outside lower center" if len(runs) > 1 else "lower center")
    figure.savefig(path, dpi=120)


@_any_script()
def plot_marginals(runs: Mapping[str, Named], names: Sequence[str], path: Path, *, truth: Named | None = None) -> None:
    """The density of each coordinate of the named variables, one curve a run."""
    figure = Figure((11, 0.6 + 1.9 * len(names)), layout="constrained")
    for row, name in enumerate(names):
        clouds = {label: samples[name] for label, samples in runs.items() if name in samples}
        if not clouds:
            raise InputError(f"no run has a variable named {name}")
        dim = next(iter(clouds.values())).shape[1]
        for column, unit in enumerate(["value"] if dim == 1 else ["x (m)", "y (m)", "yaw (rad)"][:dim]):
            axes = figure.add_subplot(len(names), 3, 3 * row + column + 1, yticks=[])
            axes.set_xlabel(f"{_short(name)}: {unit}", parse_math=False)
            centre = se2.mean_angle(next(iter(clouds.values()))[:, 2]) if column == 2 else None
            for label, cloud in clouds.items():
                colour = _PALETTE[list(runs).index(label) % len(_PALETTE)]
                axes.plot(*_density(_around(cloud[:, column], centre)), color=colour, label=f" {_short(label)}")
            if truth and name in truth and column < len(truth[name]):
                axes.axvline(float(_around(truth[name][column], centre)), color="black", ls="--", lw=1, label="truth")
    _legend(figure)
    figure.savefig(path, dpi=120)


@_any_script()
def animate(steps: Mapping[str, Named], path: Path, *, truth: Named | None = None) -> None:
    """A looping GIF with one frame for each title and its samples."""
    clouds, frames = list(steps.values()), []
    colours, views = _colours(clouds), np.array([_limits([samples, _of(samples, truth)]) for samples in clouds])
    limits = None
    for index, (title, samples) in enumerate(steps.items()):
        # The view closes in gently on all that is still to come.
        to_come = np.array([views[index:, 0].min(0), views[index:, 1].max(0)])
        limits = to_come if limits is None else 0.75 * limits + 0.25 * to_come
        figure = Figure((6.4, 5.6), dpi=100)
        canvas = FigureCanvasAgg(figure)
        axes = figure.add_axes((0.1, 0.14, 0.87, 0.8))
        view = _filling(limits, axes.bbox.width / axes.bbox.height)
        _draw(axes, samples, _of(samples, truth), colours, view, title)
        _legend(figure, "lower center")
        canvas.draw()
        frame = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
        frames.append(frame.quantize(48, Image.Quantize.FASTOCTREE, dither=Image.Dither.NONE))
    milliseconds = [900, *[max(9000 // len(frames), 60)] * (len(frames) - 1)]
    milliseconds[-1] = 2000
    frames[0].save(path, "GIF", save_all=True, append_images=frames[1:], duration=milliseconds, loop=0, optimize=True)


def thinned(samples: Named) -> Named:
    """No more samples of each variable than are drawn, so that the frames of a long run fit in memory."""
    a_pose, a_beacon = _samples_a_pose(samples), _samples_a_beacon(samples)
    return {name: values[: a_beacon if values.shape[1] == 2 else a_pose].copy() for name, values in samples.items()}


def moved_onto(samples: Named, truth: Named) -> Named:
    """The truth, from a frame of its own into the estimate's."""
    if not (shared := _of(samples, truth)):
        return shared
    # Poses alone where there are some: the mean of an unresolved beacon says nothing of the frame.
    poses = {name: samples[name] for name in named_by_dim(samples, 3) if name in shared}
    ours, true = paired_positions(poses if len(poses) > 1 else samples, shared)
    frame = rigid_alignment(true, ours)
    return {name: se2.to_world(frame, value[:2]) for name, value in shared.items()}


def _draw(axes: Axes, samples: Named, truth: Named, colours: Mapping[str, tuple], limits: Array, title: str) -> None:
    poses = named_by_dim(samples, 3)
    if poses:
        each = _samples_a_pose(samples)
        cloud = np.vstack([samples[name][:each, :2] for name in poses])
        axes.plot(*cloud.T, ".", color="0.6", ms=1.5, mew=0, alpha=0.5)
        axes.plot([], [], ".", color="0.6", label="pose samples")
    for own in robots(map(Pose, poses)).values():
        means = np.array([mean_position(samples[name]) for name in own])
        axes.plot(*means.T, color="navy", lw=1.2, marker="o", markevery=[-1], ms=5, label="mean path")
        if known := [truth[name][:2] for name in own if name in truth]:
            axes.plot(*np.array(known).T, color="black", ls="--", lw=0.8, label="true path")
    _draw_beacons(axes, samples, truth, colours)
    axes.set(xlim=limits[:, 0], ylim=limits[:, 1], xlabel="x (m)", ylabel="y (m)", aspect="equal")
    axes.set_title(title, parse_math=False, fontsize=10 if "\n" in title else None)


def _draw_beacons(axes: Axes, samples: Named, truth: Named, colours: Mapping[str, tuple]) -> None:
    """The clouds of one colour are one line of markers, since each line costs as much as a thousand points."""
    beacons = named_by_dim(samples, 2)
    each, crowded = _samples_a_beacon(samples), len(beacons) > _MOST_LABELS
    clouds = {name: samples[name][:each] for name in beacons}
    for colour in dict.fromkeys(colours[name] for name in beacons):
        points = np.vstack([cloud for name, cloud in clouds.items() if colours[name] == colour])
        axes.plot(*points.T, ".", color=colour, ms=4, mew=0, alpha=0.5)
    if known := [truth[name][:2] for name in beacons if name in truth]:
        size, width = (3, 0.4) if crowded else (8, 0.9)
        axes.plot(*np.array(known).T, "+", color="black", ms=size, mew=width, label="true beacon")
    if crowded:
        return
    for name, cloud in clouds.items():
        # The mean of a ring or of a mirror pair lies in empty space, so the label goes above the cloud.
        top = cloud[np.argsort(cloud[:, 1])[len(cloud) * 99 // 100]]
        label: dict[str, Any] = {"color": colours[name], "ha": "center", "parse_math": False, "weight": "bold"}
        axes.annotate(_short(name), (top[0], top[1]), (0, 7), textcoords="offset points", gid=name, **label)


def _legend(figure: Figure, place: Any = "outside lower center") -> None:
    entries = {
        label: line for axes in figure.axes for line, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    if entries:
        # Matplotlib before 3.7, as on Ubuntu 22.04 and 24.04, knows no place outside the axes.
        place = place if matplotlib.__version_info__ >= (3, 7) else place.removeprefix("outside ")
        legend = figure.legend(list(entries.values()), list(entries), loc=place, ncol=4, frameon=False, fontsize=9)
        for text in legend.get_texts():
            text.set_parse_math(False)


def _of(samples: Named, truth: Named | None) -> Named:
    return {name: value for name, value in (truth or {}).items() if name in samples and len(value) > 1}


def _samples_a_pose(samples: Named) -> int:
    return int(np.clip(_POSE_POINTS // max(len(named_by_dim(samples, 3)), 1), 10, 300))


def _samples_a_beacon(samples: Named) -> int:
    return int(np.clip(_BEACON_POINTS // max(len(named_by_dim(samples, 2)), 1), 10, 1000))


def _colours(runs: Sequence[Named]) -> dict[str, tuple]:
    beacons = sorted({name for samples in runs for name in named_by_dim(samples, 2)})
    return {name: _PALETTE[index % len(_PALETTE)] for index, name in enumerate(beacons)}


def _limits(runs: Sequence[Named]) -> Array:
    """The lower left and upper right corners of a view that a few stray samples do not widen."""
    clouds = [np.atleast_2d(values) for samples in runs for values in samples.values() if np.shape(values)[-1] > 1]
    ordered = (np.sort(cloud[:200, :2], axis=0) for cloud in clouds)
    corners = np.vstack([each[[len(each) // 100, -1 - len(each) // 100]] for each in ordered] or [np.zeros(2)])
    low, high = corners.min(0), corners.max(0)
    half = np.maximum((high - low) / 2, (high - low).max() / 4) * 1.2 + 1e-3
    return np.array([(low + high) / 2 - half, (low + high) / 2 + half])


def _filling(limits: Array, aspect: float) -> Array:
    """Widened to the shape of the axes, so that their frame stands still."""
    half = np.array([aspect, 1]) * (np.ptp(limits, axis=0) / [aspect, 1]).max() / 2
    return np.array([limits.mean(0) - half, limits.mean(0) + half])


def _density(values: Array) -> tuple[Array, Array]:
    """A smoothed histogram. Its kernel follows the gaps between samples, so narrow modes far apart stay narrow."""
    from scipy.ndimage import gaussian_filter1d  # It is slow to import, and a solve draws no density.

    ordered, group = np.sort(values), max(len(values) // 10, 1)
    width = max(float(np.median(ordered[group:] - ordered[:-group])) * 0.6 if len(values) > 1 else 0.0, 1e-9)
    heights, edges = np.histogram(values, 2000, (ordered[0] - 4 * width, ordered[-1] + 4 * width), density=True)
    return (edges[1:] + edges[:-1]) / 2, gaussian_filter1d(heights, width / (edges[1] - edges[0]), mode="constant")


def _around(values: Array, centre: float | None) -> Array:
    """Angles as the turn nearest to a centre, so that a cloud at pi is not cut in two."""
    return values if centre is None else centre + se2.wrap(values - centre)


def _short(name: str) -> str:
    return name if len(name) <= _LABEL_LENGTH else f"…{name[1 - _LABEL_LENGTH :]}"

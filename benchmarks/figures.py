"""Draws the manual's pictures, into docs/images."""

import argparse
import tempfile
from collections.abc import Callable
from pathlib import Path

import matplotlib
import numpy as np
from browser import opened
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.stats import norm

from nfisam_ros import Settings
from nfisam_ros.cli.main import main as nfisam
from nfisam_ros.evaluation.plaza import plaza_log
from nfisam_ros.evaluation.plots import moved_onto
from nfisam_ros.evaluation.scoring import ground_truth
from nfisam_ros.offline import solve

IMAGES = Path(__file__).parents[1] / "docs" / "images"
BLUE, GREEN, AMBER, GREY, RED = "#dbe8f7", "#ddf1df", "#fdeecb", "#eceef1", "#c62f2f"
_PLAZA_SECONDS = 5, 30, 50


def canvas(width: float, height: float) -> Axes:
    """Its units are inches."""
    axes = Figure((width, height)).add_axes((0, 0, 1, 1), xlim=(0, width), ylim=(0, height))
    axes.axis("off")
    return axes


def box(axes: Axes, x: float, y: float, text: str, colour: str = GREY) -> matplotlib.text.Text:
    style = {"boxstyle": "round,pad=0.5", "facecolor": colour, "edgecolor": "#55606e"}
    return axes.text(x, y, text, ha="center", va="center", fontsize=10, bbox=style)


def arrow(axes: Axes, start: matplotlib.text.Text, end: matplotlib.text.Text) -> None:
    style = {"arrowstyle": "-|>", "color": "#55606e", "patchA": start.get_bbox_patch(), "patchB": end.get_bbox_patch()}
    axes.annotate("", end.get_position(), start.get_position(), arrowprops=style, zorder=4)


def plaza() -> Figure:
    log = plaza_log(2)
    run, began = (
        solve(log, Settings().with_values({"range.estimate_scale": True}), for_report=True),
        log.odometry[0].stamp,
    )
    path, truth = run.path(), moved_onto(run.samples, ground_truth(log, run.stamps))
    stamps, places = np.array([run.stamps[pose] for pose in path]), np.array(list(path.values()))
    frames = [min(run.history, key=lambda frame: abs(frame.stamp - began - at)) for at in _PLAZA_SECONDS]
    final = {name: run.samples[name][:250] for name in frames[-1].clouds}
    figure = Figure((13, 3.9), layout="constrained")
    for axes, (stamp, clouds) in zip(
        figure.subplots(1, 4, sharex=True, sharey=True), [*frames, (stamps[-1], final)], strict=True
    ):
        axes.plot(
            *places[stamps <= stamp, :2].T, ".-" if stamp < began + 10 else "-", color="#55606e", lw=0.8, label="path"
        )
        for index, name in enumerate(final):
            axes.scatter(*clouds.get(name, np.empty((0, 2))).T, 4, color=f"C{index}", linewidths=0)
        axes.scatter(*np.transpose([truth[name] for name in final]), 130, "none", edgecolors="k", label="true beacon")
        axes.set(title=f"After {stamp - began:.0f} s", aspect="equal", xlabel="m", xlim=(-72, 62), ylim=(-72, 62))
    axes.legend(loc="upper right")
    return figure


def threads() -> Figure:
    axes = canvas(10.5, 3.6)
    for x, name in ((2.9, "Executor's thread"), (6.1, "Solver's thread"), (9.2, "Two background threads")):
        axes.text(x, 3.35, name, ha="center", fontweight="bold")
    sensors, intake = (
        box(axes, 0.6, 2.4, "odometry\nranges"),
        box(axes, 2.9, 2.4, "Check, thin and\nqueue the readings", BLUE),
    )
    update = box(axes, 6.1, 2.4, "Update the Bayes tree\nLearn, check and repair", GREEN)
    estimate = box(axes, 6.1, 0.8, "Estimate\na snapshot that\nnever changes", AMBER)
    pose, out = (
        box(axes, 2.9, 0.8, "Carry the pose forward\nby the newest odometry", BLUE),
        box(axes, 0.6, 0.8, "pose\nTF"),
    )
    display, saver = (
        box(axes, 9.2, 1.9, "Draw the markers,\npath and beacons", BLUE),
        box(axes, 9.2, 0.6, "Save a checkpoint\nand the map", BLUE),
    )
    links = (sensors, intake), (intake, update), (update, estimate), (estimate, pose), (intake, pose), (pose, out)
    for start, end in (*links, (estimate, display), (estimate, saver)):
        arrow(axes, start, end)
    return axes.figure


def bayes_tree() -> Figure:
    axes = canvas(10.5, 4.2)
    root = box(axes, 4.6, 3.5, "Root: the newest poses, and beacon A\np(x₇, x₈, x₉, A)", GREEN)
    middle, older = (
        box(axes, 2.4, 2.1, "Older poses\np(x₄, x₅, x₆ | x₇, A)", BLUE),
        box(axes, 2.4, 0.7, "The oldest poses\np(x₁, x₂, x₃ | x₄, A)", BLUE),
    )
    leaf = box(axes, 6.6, 2.1, "Leaf: beacon B is still open\np(B | x₇, x₉)", AMBER)
    for child, parent in ((middle, root), (older, middle), (leaf, root)):
        arrow(axes, child, parent)
    axes.text(0.2, 3.3, "Messages go up.\nSamples go down.", style="italic")
    rng, angles = np.random.default_rng(0), np.random.default_rng(1).choice([-1.1, 1.1], 300)
    cloud = 8.4 + 0.9j + rng.normal(0.7, 0.02, 300) * np.exp(1j * rng.normal(angles, 0.12))
    axes.scatter(cloud.real, cloud.imag, 4, "C1", linewidths=0)
    axes.plot([7.6, 8.4, 9.2], [0.9] * 3, "o-", color="#55606e", ms=4)
    for x, name in ((7.6, "x₇"), (8.4, "x₈"), (9.2, "x₉")):
        axes.text(x, 0.65, name, ha="center")
    axes.text(9.0, 1.5, "B is here,")
    axes.text(9.0, 0.2, "or here")
    return axes.figure


def errors() -> Figure:
    figure = Figure((10.5, 3.1), layout="constrained")
    left, right = figure.subplots(1, 2)
    metres, parts = (
        np.linspace(-1, 3, 500),
        {"good": (0.8, 0.0, 0.1), "blocked": (0.15, 0.8, 0.45), "wild": (0.05, 4.0, 5.0)},
    )
    for name, (weight, bias, sigma) in parts.items():
        left.semilogy(metres, weight * norm.pdf(metres, bias, sigma), label=name)
    left.semilogy(metres, sum(w * norm.pdf(metres, b, s) for w, b, s in parts.values()), "k--", label="their sum")
    left.set(ylim=(1e-3, 10), xlabel="a range reads too long by, m", ylabel="density", title="The noise of a range")
    scale = np.linspace(0.88, 1.12, 500)
    for name, mean, sigma in (
        ("wide prior", 1, 0.05),
        ("posterior, sound wheels", 1.003, 0.008),
        ("posterior, worn wheels", 1.045, 0.008),
    ):
        right.plot(scale, norm.pdf(scale, mean, sigma), label=name)
    right.axvline(1, color="k", ls=":", label="no error")
    right.set(xlabel="odometry's scale", yticks=[], title="Is there an error at all?")
    for axes in (left, right):
        axes.legend(fontsize=8, loc="upper left" if axes is right else "upper right")
    return figure


def journal() -> Figure:
    figure, rng = Figure((10.5, 3.2), layout="constrained"), np.random.default_rng(0)
    axes, seconds = figure.subplots(), np.arange(0, 100, 0.4)
    misses = rng.normal(0, 0.08, len(seconds)) + (seconds > 55) * (seconds < 80) * 1.6 * np.cos((seconds - 55) / 9)
    axes.axhspan(-0.32, 0.32, color=GREEN)
    axes.scatter(seconds, misses, 8, np.where(np.abs(misses) > 0.32, RED, "#55606e"))
    for at in (0, 25, 50, 75):
        axes.plot(at, -2.0, "s", color="C0")
    axes.text(1.5, -2.05, "snapshots of the solution", color="C0", va="center")
    for at, text in ((55, "the beacon is moved"), (80, "a new place fits: repair")):
        axes.axvline(at, color="k", ls=":")
        axes.text(at - 1, 2.0, text, ha="right")
    axes.annotate("", (80, -2.35), (50, -2.35), arrowprops={"arrowstyle": "-|>", "color": "C0"})
    axes.text(81, -2.35, "replay, with the repair", color="C0", va="center")
    axes.set(xlabel="seconds", ylabel="its ranges miss by, m", ylim=(-2.7, 2.4))
    return figure


def report(path: Path) -> None:
    """Of a simulated hall with walls."""
    with tempfile.TemporaryDirectory() as folder:
        nfisam(["simulate", "--world", "hall", "--flaws", "heights", "walls", "--out", f"{folder}/hall"])
        nfisam(["solve", f"{folder}/hall", "--out", f"{folder}/run"])
        with opened(Path(folder) / "run" / "report.html", 1100) as (page, _):
            page.locator("#beacon-section").screenshot(path=path)


DRAWINGS: dict[str, Callable[[], Figure]] = {
    each.__name__: each for each in (plaza, threads, bayes_tree, errors, journal)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=[*DRAWINGS, "report"], default=[*DRAWINGS, "report"])
    for name in parser.parse_args().only:
        if name in DRAWINGS:
            DRAWINGS[name]().savefig(IMAGES / f"{name}.png", dpi=90)
        else:
            report(IMAGES / "report.png")

"""What `nfisam solve` prints when it is done."""

import shutil
import textwrap
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from nfisam_ros.io.results import PAGE, Run
from nfisam_ros.report.verdict import Verdict

_TOLD = "sigma", "scale", "offset", "turn_per_metre", "turn_per_second"
_WIDEST, _MOST_FINDINGS = 100, 6


def verdict_lines(verdict: Verdict) -> Iterator[str]:
    """Faults come first among the findings, and none of them is left out."""
    findings = verdict.findings
    count = max(_MOST_FINDINGS, sum(each.kind == "fault" for each in findings))
    yield _wrapped(verdict.headline)
    for each in findings[:count]:
        yield _wrapped(f"- {'Warning: ' * (each.kind == 'fault')}{each.text}")
    if findings[count:]:
        yield f"- The report has {len(findings[count:])} more."


def summary(result: Run, verdict: Verdict, out: Path, in_true_frame: bool) -> Iterator[str]:
    yield from verdict_lines(verdict)
    yield ""
    yield from map(_wrapped, _figures(result, in_true_frame))
    yield f"Results are in {out}. Open {PAGE} there."


def _wrapped(line: str) -> str:
    width = min(shutil.get_terminal_size().columns, _WIDEST)
    return textwrap.fill(line, width, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False)


def _figures(result: Run, in_true_frame: bool) -> Iterator[str]:
    report, counts = result.report, result.report["counts"]
    whose = f" of {len(result.robots)} robots" * bool(result.robots)
    yield f"Solved {len(result.path())} poses{whose} in {report['solve_seconds']:.1f} s."
    if report.get("topics"):
        yield f"Topics: {', '.join(report['topics'])}"
    for tag, (x, y, z) in report.get("tags", {}).items():
        yield f"Tag {tag} is {x:.2f} m forwards, {y:.2f} m left and {z:.2f} m up."
    if received := report.get("received"):
        kinds = ", ".join(each for each in received if each != "odometry")
        yield f"Used {counts['ranges_used']} of {counts['ranges']} readings: {kinds}."
        yield "There is no odometry, so the tag has no heading. " * ("odometry" not in received) + report["frame_rule"]
    elif "ranges" in counts:
        yield f"Used {counts['ranges_used']} of {counts['ranges']} ranges."
    yield _fit(report)
    for label, key in (("Dropped", "dropped"), ("Solver events", "events")):
        if report[key]:
            yield f"{label}: {', '.join(f'{count} {cause}' for cause, count in report[key].items())}"
    yield from _learned(report.get("calibration", {}))
    if "aligned_rmse" in report:
        unaligned = f" ({report['rmse']:.3f} m without alignment)" if in_true_frame else ""
        yield f"Aligned RMSE: {report['aligned_rmse']:.3f} m{unaligned}"
    if "poses_without_truth" in report:
        yield f"Left out of the error, as the truth does not cover them: {report['poses_without_truth']} poses"
    if "ambiguous_miss" in report:
        miss = report["ambiguous_miss"]
        yield f"The ambiguous beacons are left out. Each has a sample within {miss:.2f} m of the truth."


def _fit(report: Mapping[str, Any]) -> str:
    if not (fit := report.get("fit", {})).get("checked"):
        return f"Fit: the estimate explains {report['range_fit']:.0%} of the latest ranges."
    miss = f", and half of the latest miss it by under {fit['median_miss']:.2f} m" if fit["median_miss"] else ""
    return f"Fit: {fit['share']:.0%} of {fit['checked']} ranges agree with the estimate{miss}."


def _learned(calibration: Mapping[str, float]) -> Iterator[str]:
    """One line for each sensor, and one for each quantity of the beacons. The report has the rest."""
    for section in ("range", "tdoa", "fix", "odometry"):
        if names := [name for name in calibration if name.removeprefix(f"{section}.") in _TOLD]:
            pairs = (f"{name.partition('.')[2]} {calibration[name]:.3g}" for name in names)
            yield f"Learned {section}: {', '.join(pairs)}"
    for quantity in ("height", "offset"):
        if names := [name for name in calibration if name.startswith("beacon.") and name.endswith(f".{quantity}")]:
            values, widest = [calibration[name] for name in names], max(calibration[f"{name}_sigma"] for name in names)
            span = f"{min(values):.2f} to {max(values):.2f} m"
            yield f"Learned beacon {quantity}s: {span}, the least sure +- {widest:.2f} m"

import json
import math
import signal
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from drives import Drive
from matplotlib.figure import Figure
from mishaps import frozen

from nfisam_ros import Settings, offline
from nfisam_ros.cli.main import main
from nfisam_ros.evaluation.simulator import WORLDS
from nfisam_ros.frontend.measurements import OdometryReading, RangeReading
from nfisam_ros.io.bags import write_bag
from nfisam_ros.io.beacon_map import read_beacon_map
from nfisam_ros.io.logs import Log, read_log, write_log
from nfisam_ros.io.results import read_run, read_samples, step_files

ROOT = Path(__file__).parents[2]
BEACONS = {"007": (4.0, 1.0), "=$a_{/../中": (-3.0, 5.0)}
KNOWN = {"beacons.z": 0, "beacons.offsets": 0, "range.offset": 0}
KNOWN |= {"odometry.scale": 1, "odometry.turn_per_metre": 0, "odometry.turn_per_second": 0}
GRAPH = """Variable Pose SE2 X0 0 0 0
Variable Pose SE2 X1 10 0 0
Variable Pose SE2 X2 10 10 0
Variable Landmark R2 L0 4 3
Variable Landmark R2 L1 -20 0
Factor UnarySE2ApproximateGaussianPriorFactor X0 0 0 0 covariance 1e-4 0 0 0 1e-4 0 0 0 1e-6
Factor SE2RelativeGaussianLikelihoodFactor X0 X1 10 0 0 covariance 1e-4 0 0 0 1e-4 0 0 0 1e-6
Factor SE2RelativeGaussianLikelihoodFactor X1 X2 0 10 0 covariance 1e-4 0 0 0 1e-4 0 0 0 1e-6
Factor UnaryR2GaussianPriorFactor L1 -20 0 covariance 0.01 0 0 0.01
Factor SE2R2RangeGaussianLikelihoodFactor X0 L0 5 0.1
Factor SE2R2RangeGaussianLikelihoodFactor X1 L0 6.708 0.1
Factor SE2R2RangeGaussianLikelihoodFactor X2 L0 9.220 0.1
Factor AmbiguousDataAssociationFactor Observer X2 Observed L0 L1 Weights 0.5 0.5 \
  Binary SE2R2RangeGaussianLikelihoodFactor Observation 31.623 Sigma 0.1
"""


@pytest.fixture
def graph(tmp_path):
    (tmp_path / "g.fg").write_text(GRAPH)
    return tmp_path / "g.fg"


def solve(source, out, *options):
    assert main(["solve", str(source), "--out", str(out), *map(str, options)]) == 0
    return read_run(out)


def circling():
    """Most of a circle of radius 3 m, with exact readings."""
    stamps = np.arange(0, 15, 0.25)
    poses = np.column_stack([3 * np.sin(stamps / 3), 3 - 3 * np.cos(stamps / 3), stamps / 3])
    odometry = [OdometryReading(100 + stamp, pose) for stamp, pose in zip(stamps, poses, strict=True)]
    ranges = [RangeReading(r.stamp, name, math.dist(r.pose[:2], at)) for r in odometry for name, at in BEACONS.items()]
    return Log(odometry, ranges, np.column_stack([100 + stamps, poses[:, :2] + 50]))


def test_a_graph_gives_every_file_and_each_step_holds_only_its_past(graph, tmp_path, capsys):
    out = tmp_path / "out"
    run = solve(graph, out, "--step", 1, "--save-steps")
    steps = [read_samples(path) for path in step_files(out)]
    assert [sorted(step) for step in steps] == [["L0", "L1", "X0", "X1", "X2"][:count] for count in (3, 4, 5)]
    assert [(step["L0"][:, 1] > 0).mean() for step in steps] == pytest.approx([0.5, 0.5, 1.0], abs=0.1)
    assert run.samples["X2"].shape == (1000, 3) and np.array_equal(run.samples["L0"], steps[-1]["L0"])
    assert run.associations[0].beliefs == pytest.approx({"L0": 0, "L1": 1}, abs=1e-3)
    assert np.loadtxt(out / "trajectory.tum")[-1] == pytest.approx([2, 10, 10, 0, 0, 0, 0, 1], abs=0.05)
    assert read_beacon_map(out / "beacon_map.csv", 0)["0"].position == pytest.approx((4, 3), abs=0.05)
    assert (out / "posterior.png").read_bytes().startswith(b"\x89PNG")
    assert len(run.report["update_seconds"]) == 3 and run.report["solve_seconds"] >= sum(run.report["update_seconds"])
    assert run.report["rmse"] < 0.05 and "Aligned RMSE: 0.0" in capsys.readouterr().out


def test_the_report_says_how_each_update_went(graph, tmp_path):
    report = solve(graph, tmp_path / "short", "--step", 1).report
    assert (report["root_poses"], report["root_dimensions"]) == ([1, 2, 3], [7, 10, 13])
    assert report["effective_sample_size"][0] == pytest.approx(1000)
    assert 0 < report["effective_sample_size"][1] < 600 and 0 < report["acceptance"][1] <= 1
    assert (report["cliques"], report["not_gaussian"]) == ({}, {"the run has only begun": 3})

    noise = "covariance 1e-4 0 0 0 1e-4 0 0 0 1e-6"
    with graph.open("a") as file:
        for index in range(3, 60):
            file.write(f"Variable Pose SE2 X{index} {index + 8} 10 0\n")
            file.write(f"Factor SE2RelativeGaussianLikelihoodFactor X{index - 1} X{index} 1 0 0 {noise}\n")
    graph.write_text("\n".join(line for line in graph.read_text().splitlines() if "Ambiguous" not in line))
    report = solve(graph, tmp_path / "long").report
    assert (report["effective_sample_size"][-1], report["acceptance"][-1]) == (None, None)
    assert report["cliques"]["affine"] >= 3 and max(report["root_poses"]) < 30
    assert not any(report["training_seconds"])


def test_the_seed_decides_the_samples_and_the_truth_does_not(graph, tmp_path):
    first = solve(graph, tmp_path / "a", "--seed", 1, "--samples", 50).samples["L0"]
    graph.write_text(GRAPH.replace("L0 4 3", "L0 4 -3").replace("SE2 X1 10 0 0", "SE2 X1"))
    assert np.array_equal(first, solve(graph, tmp_path / "a", "--seed", 1, "--samples", 50).samples["L0"])
    assert not np.array_equal(first, solve(graph, tmp_path / "a", "--seed", 2, "--samples", 50).samples["L0"])


def test_robots_that_never_meet_each_get_a_frame_and_a_warning(tmp_path, capsys):
    robot = "VERTEX_SE2 1 {0}0 9 9 1\nVERTEX_SE2 2 {0}1 9 9 1\nEDGE_SE2 2 {0}0 {0}1 {1} 0 0 1e-4 0 0 1e-4 0 1e-4\n"
    (tmp_path / "g.pyfg").write_text(robot.format("A", 1) + robot.format("B", 2))
    run = solve(tmp_path / "g.pyfg", tmp_path / "out", "--step", 1)
    assert [run.samples[pose][:, 0].mean() for pose in ("A1", "B1")] == pytest.approx([1, 2], abs=0.01)
    assert "warning: nothing ties B0 to a prior" in capsys.readouterr().err and run.report["warning_count"] == 2


def test_poses_beyond_the_lag_stay_in_the_trajectory(tmp_path):
    lines = [f"VERTEX_SE2 {at} A{at} 0 0 0" for at in range(40)]
    lines += [f"EDGE_SE2 0 A{at} A{at + 1} 1 0 0 1e-4 0 0 1e-4 0 1e-8" for at in range(39)]
    (tmp_path / "g.pyfg").write_text("\n".join(lines))
    run = solve(tmp_path / "g.pyfg", tmp_path / "out", "--set", "solver.lag_poses=5", "--set", "solver.clique_poses=4")
    assert "A1" not in run.samples
    assert np.loadtxt(tmp_path / "out/trajectory.tum")[:, 1] == pytest.approx(range(40), abs=0.05)


def test_a_log_and_its_bag_give_the_same_map_whatever_the_ids(tmp_path):
    log, config = circling(), tmp_path / "robot.yaml"
    log.ranges.insert(9, replace(log.ranges[9], distance=math.nan))
    write_log(log, tmp_path / "log")
    write_bag(log, tmp_path / "bag")
    config.write_text("nfisam:\n  ros__parameters:\n    range: {sigma: 5}\n    odometry.rotation_noise: 0.01\n")
    known = [f"--set={name}={value}" for name, value in KNOWN.items()]
    for kind in ("bag", "log"):
        run = solve(tmp_path / kind, tmp_path / "out", "--config", config, "--set", "range.sigma=0.05", *known)
        mapped = read_beacon_map(tmp_path / "out/beacon_map.csv", 0)
        for name, position in BEACONS.items():
            assert run.samples[f"L{name}"].mean(0) == pytest.approx(position, abs=0.15)
            assert mapped[name].position == pytest.approx(position, abs=0.15)
        assert run.report["dropped"]["range_invalid"] == 1 and run.report["counts"]["ranges"] == len(log.ranges)
        assert [run.report["settings"][name] for name in ("range.sigma", "odometry.rotation_noise")] == [0.05, 0.01]
    assert run.report["aligned_rmse"] < 0.05 and run.report["rmse"] > 50


@pytest.mark.parametrize("stamp", [0.0, 1e9])
def test_one_wild_stamp_in_a_log_costs_one_reading(tmp_path, stamp):
    log = circling()
    log.odometry[30] = replace(log.odometry[30], stamp=stamp)
    write_log(log, tmp_path)
    run = offline.solve(read_log(tmp_path), Settings().with_values(KNOWN | {"range.sigma": 0.05}))
    assert (min(run.stamps.values()), max(run.stamps.values())) == (100, 114.75)
    assert run.samples["L007"].mean(0) == pytest.approx(BEACONS["007"], abs=0.15)


def test_readings_after_the_clock_goes_back_are_counted(tmp_path, capsys):
    log = circling()
    write_log(Log(log.odometry * 2, log.ranges[:2] + log.ranges[-2:] + log.ranges[:2]), tmp_path / "log")
    assert solve(tmp_path / "log", tmp_path / "out").report["dropped"]["after_clock_went_back"] > 40
    assert "clock went back" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("absent.fg", "cannot read absent.fg: No such file"),
        ("broken.fg", "broken.fg, line 2: Variable Pose SE2: the true value needs 3 numbers"),
        ("robot.yaml", "robot.yaml is not a .fg or .pyfg graph"),
        ("g.fg --set range.sigm=1", "range.sigma"),
        ("g.fg --set range.sigma", "--set takes name=value"),
        ("g.fg --config robot.yaml", "robot.yaml: range.sigma must be at least"),
        ("g.fg --seed -1", "seed must be at least 0"),
        ("g.fg --set device=cuda:99", "cuda:99"),
        ("g.fg --out g.fg", "g.fg is a file, where a folder is needed"),
        ("g.fg --out g.fg/out", "cannot write to g.fg/out"),
    ],
)
def test_bad_input_exits_with_2_and_one_line_and_keeps_the_last_run(graph, monkeypatch, capsys, arguments, message):
    monkeypatch.chdir(graph.parent)
    Path("broken.fg").write_text(GRAPH.replace("X1 10 0 0", "X1 10 0"))
    Path("robot.yaml").write_text("range.sigma: -1")
    Path("out").mkdir()
    Path("out/report.json").write_text(json.dumps("the last run"))
    assert main(["solve", "--out", "out", *arguments.split()]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line and [path.name for path in Path("out").iterdir()] == ["report.json"]


def test_neither_help_nor_a_refusal_imports_torch(tmp_path):
    program = (
        "import contextlib, sys; from nfisam_ros.cli.main import main\n"
        "with contextlib.suppress(SystemExit): main(['--help'])\n"
        f"print(main(['solve', 'absent.fg', '--out', {str(tmp_path)!r}]), 'torch' in sys.modules)"
    )
    printed = subprocess.run([sys.executable, "-c", program], cwd=ROOT, capture_output=True, text=True).stdout
    assert "solve" in printed and printed.endswith("2 False\n")


def test_ctrl_c_ends_a_run_cleanly(tmp_path):
    lines = [f"VERTEX_SE2 {at} A{at} 0 0 0\nEDGE_SE2 0 A{at - 1} A{at} 1 0 0 1 0 0 1 0 1e-4" for at in range(1, 2000)]
    (tmp_path / "g.pyfg").write_text("\n".join(["VERTEX_SE2 0 A0 0 0 0", *lines]))
    out = tmp_path / "out"
    command = [sys.executable, "-m", "nfisam_ros.cli.main", "solve", tmp_path / "g.pyfg", "--out", out, "--save-steps"]
    with subprocess.Popen(command, cwd=ROOT, stderr=subprocess.PIPE, text=True, preexec_fn=_hear_ctrl_c) as process:
        while process.poll() is None and not list(out.glob("*/steps/0001.npz")):
            time.sleep(0.05)
        process.send_signal(signal.SIGINT)
        errors = process.communicate()[1]
    assert process.returncode == 130 and errors.endswith("nfisam: interrupted\n") and "Traceback" not in errors
    assert not out.exists()


def _hear_ctrl_c():
    """A shell's background jobs, as tests often are, inherit an ignored SIGINT."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)


def test_the_summary_and_the_picture_name_suspects_by_their_ids_and_say_how_the_ranges_fit(
    tmp_path, capsys, monkeypatch
):
    drive, figures = Drive(replace(WORLDS["hall"], poses=41)), []
    log = frozen(drive)
    log.ranges += [replace(each, beacon_id="ring") for each in log.ranges[-1:] * 2]
    write_log(log, tmp_path / "log")
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: figures.append(figure))
    assert main(["solve", str(tmp_path / "log"), "--out", str(tmp_path / "run")]) == 0
    printed, run = capsys.readouterr(), read_run(tmp_path / "run")
    assert printed.err.count("warning: Beacon '1' repeats") == printed.out.count("Warning: Beacon '1' repeats") == 1
    assert printed.out.startswith("Look into this") and max(map(len, printed.out.splitlines()[:-1])) <= 100
    assert "ring could be anywhere on a ring" in printed.out and "ranges agree with the estimate" in printed.out
    assert run.report["suspect_beacons"] == ["1"]
    assert {text.get_text() for text in figures[0].axes[0].texts} == {"0", "1 (suspect)", "2", "3", "4", "5", "ring"}


def test_rings_and_mirror_pairs_are_not_folded_into_the_error(tmp_path, capsys):
    assert main(["simulate", "--world", "corridor", "--poses", "30", "--out", str(tmp_path / "w.fg")]) == 0
    assert main(["solve", str(tmp_path / "w.fg"), "--out", str(tmp_path / "run")]) == 0
    report = read_run(tmp_path / "run").report
    assert len(report["unresolved_beacons"]) == 3
    assert report["aligned_rmse"] < 0.2 and report["ambiguous_miss"] < 1
    assert "ambiguous beacons are left out" in capsys.readouterr().out

"""What `nfisam solve` hands on of heights, attitude and calibration, and what the next run makes of it."""

import json
from dataclasses import replace

import numpy as np
import pytest
import yaml
from flight_support import BEACONS, OFFSETS, RANGE_SIGMA, TAG, flight, true_pose
from scipy.spatial.transform import Rotation

from nfisam_ros import Settings
from nfisam_ros.cli.main import main
from nfisam_ros.io.beacon_map import read_beacon_map
from nfisam_ros.io.logs import write_log
from nfisam_ros.io.results import read_run, read_samples, step_files


def nfisam(*arguments):
    assert main(list(map(str, arguments))) == 0


def solve(log, folder, *options):
    write_log(log, folder / "log")
    nfisam(
        "solve", folder / "log", "--out", folder, *(f"--set={name}={value}" for name, value in TAG.items()), *options
    )
    return read_run(folder)


@pytest.fixture(scope="module")
def flown(tmp_path_factory):
    folder = tmp_path_factory.mktemp("flight")
    solve(flight(), folder)
    return folder


def test_a_flights_trajectory_has_its_height_and_attitude(flown):
    rows, run = np.loadtxt(flown / "trajectory.tum"), read_run(flown)
    for stamp, *numbers in rows[5:]:
        position, turn = true_pose(stamp)
        assert numbers[:3] == pytest.approx(position, abs=0.2)
        assert (turn.inv() * Rotation.from_quat(numbers[3:])).magnitude() < 0.05
    last = len(rows) - 1
    assert [run.samples[name].shape[1] for name in (f"X{last}", f"Z{last}", "La", "height_a")] == [3, 1, 2, 1]
    assert run.samples[f"Z{last}"].mean() == pytest.approx(rows[-1, 3])
    assert run.report["aligned_rmse"] < 0.06


def test_the_report_and_the_map_hold_what_was_learned(flown):
    report, mapped = read_run(flown).report, read_beacon_map(flown / "beacon_map.csv", 0)
    learned = report["calibration"]
    assert learned["range.sigma"] == pytest.approx(RANGE_SIGMA, rel=0.4)
    for name, (*_, height) in BEACONS.items():
        own = {key.rpartition(".")[2]: value for key, value in learned.items() if key.startswith(f"beacon.{name}.")}
        assert abs(own["height"] - height) < 3.5 * own["height_sigma"]
        assert abs(learned["range.offset"] + own["offset"] - OFFSETS[name]) < 3.5 * own["offset_sigma"]
        assert max(own["height_sigma"], own["offset_sigma"]) < 0.2
        assert [mapped[name].height, mapped[name].offset] == pytest.approx([own["height"], own["offset"]], abs=1e-4)
    assert (report["settings"]["range.sigma"], report["settings"]["sensor.x"]) == ("auto", 0.3)
    assert set(Settings().learned) - set(Settings().with_values(report["settings"]).learned) == {"sensor.x", "sensor.y"}


@pytest.mark.parametrize("sets_the_offset", [False, True])
def test_the_next_run_localises_in_the_map_and_applies_no_offset_twice(flown, tmp_path, sets_the_offset):
    offset = read_run(flown).report["calibration"]["range.offset"]
    options = [f"--set=beacons.file={flown / 'beacon_map.csv'}", *[f"--set=range.offset={offset}"] * sets_the_offset]
    report = solve(flight(seconds=20, seed=1, origin=(30.0, -8.0, 0.0)), tmp_path, *options).report
    assert report["aligned_rmse"] < 0.06 and report["rmse"] < 0.15
    assert offset > 0.2 and report["calibration"].get("range.offset", offset) == pytest.approx(offset, abs=0.03)


def test_a_level_drive_stays_planar_and_its_beacons_heights_are_in_metres(tmp_path, capsys):
    run = solve(flight(climb=0.0), tmp_path, "--save-steps", "--step", 20, "--set", "range.sigma=auto")
    assert not np.loadtxt(tmp_path / "trajectory.tum")[:, 3:6].any()
    for samples in (run.samples, read_samples(step_files(tmp_path)[-1])):
        assert not [name for name in samples if name.startswith(("Z", "squared"))]
        assert [samples[f"height_{name}"].mean() for name in "ac"] == pytest.approx([3.5, 4.0], abs=0.4)
    printed = capsys.readouterr().out
    assert "Learned beacon heights: " in printed and "Learned odometry: scale " in printed
    nfisam("plot", tmp_path, "--frames", 2, "--out", tmp_path / "a.gif")


def test_evaluate_counts_the_height_and_plot_draws_it(flown, tmp_path, capsys):
    nfisam("evaluate", flown, "--truth", flown / "log", "--reference", flown)
    scores = json.loads(capsys.readouterr().out)
    assert scores["aligned_rmse"] == pytest.approx(read_run(flown).report["aligned_rmse"], abs=1e-4)
    log = flight()
    write_log(replace(log, truth=log.truth * [1, 1, 1, 0]), tmp_path)
    nfisam("evaluate", flown, "--truth", tmp_path)
    assert json.loads(capsys.readouterr().out)["aligned_rmse"] == pytest.approx(log.truth[:, 3].std(), rel=0.15)
    nfisam("plot", flown, "--truth", flown / "log", "--marginals", "La", "height_a", "--out", tmp_path / "a.svg")
    assert "height_a" in (tmp_path / "a.svg").read_text()


@pytest.mark.parametrize("climb", [0.0, 1.2])
def test_calibrate_takes_the_heights_of_the_truth(tmp_path, capsys, climb):
    log = flight(climb)
    spans = [np.linalg.norm(true_pose(each.stamp, climb)[0] - BEACONS[each.beacon_id]) for each in log.ranges]
    noise = np.random.default_rng(0).normal(-0.25, 0.01, len(spans))
    ranges = [replace(each, distance=span) for each, span in zip(log.ranges, spans + noise, strict=True)]
    write_log(replace(log, ranges=ranges), tmp_path)
    nfisam("calibrate", tmp_path)
    fit = yaml.safe_load(capsys.readouterr().out)["/**"]["ros__parameters"]["range"]
    assert fit == pytest.approx({"scale": 1, "offset": 0.25, "sigma": 0.01}, abs=0.005)

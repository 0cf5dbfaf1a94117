"""The readers, on small files in the published forms, and the oracle that the recordings are scored against."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from nfisam_ros.cli.main import main
from nfisam_ros.evaluation.metrics import truth_at
from nfisam_ros.evaluation.simulator import WORLDS
from nfisam_ros.io.logs import read_log, write_log
from nfisam_ros.io.parameter_files import read_parameter_file
from nfisam_ros.settings import Settings

recording = pytest.importorskip("recording")
recordings = pytest.importorskip("recordings")


def save(path, rows, header="", delimiter=" "):
    path.parent.mkdir(parents=True, exist_ok=True)
    np.savetxt(path, rows, delimiter=delimiter, header=header or "A comment")


def test_mrclam_s_commands_hold_until_the_next_and_only_tubes_are_beacons(tmp_path):
    folder = tmp_path / "data" / "MRCLAM_Dataset7"
    save(folder / "Barcodes.dat", [[1, 5], [2, 14], [6, 63]])
    save(folder / "Landmark_Groundtruth.dat", [[6, 0.5, -4.0, 0, 0]])
    save(folder / "Robot2_Odometry.dat", [[10, 0.5, 0], [12, 0, np.pi / 2], [13, 2, 0], [14, 0, 0]])
    save(folder / "Robot2_Measurement.dat", [[11, 5, 1.0, 0.1], [11, 63, 4.5, 0.2], [12, 99, 2.0, 0.0]])
    ((name, read),) = recordings.mrclam_robots(tmp_path).items()
    log = read().log
    assert name == "mrclam7_r2" and log.truth is None and log.beacons["6"].tolist() == [0.5, -4]
    assert [(each.stamp, each.beacon_id, each.distance) for each in log.ranges] == [(11, "6", 4.5)]
    assert log.odometry[-1].pose == pytest.approx([1, 2, np.pi / 2])
    save(folder / "Robot2_Groundtruth.dat", [[10.02, 3, 4, 0.1], [10.03, 3, 4, 0.1], [11, 3, 5, 0.2]])
    assert read().log.truth.tolist() == [[10.02, 3, 4], [11, 3, 5]]


def test_a_viral_flight_gets_its_body_s_true_path_from_a_tilted_tracker_and_its_anchors_from_that(tmp_path):
    seconds, anchor = np.arange(200) / 10, np.array([12.0, -7.0, 1.5])
    places = np.column_stack([8 * np.sin(seconds / 3), 6 * np.sin(seconds / 2), 3 - 3 * np.cos(seconds)])
    attitudes = Rotation.from_euler("ZYX", [(at / 4, 0, np.pi) for at in seconds])
    tracker = Rotation.from_rotvec([0.05, -0.03, 2.0])
    prism = tracker.apply(places + attitudes.apply([-0.294, -0.012, -0.273])) + np.array([4, 5, 6])
    distances = np.linalg.norm(places + attitudes.apply([-0.6, 0, 0]) - anchor, axis=1) + 0.75
    stamps = np.tile(1.6e18 + 1e9 * seconds, (3, 1)).T
    for path, columns in {
        "logs/data/opt_odom/eee_01_opt_odom.csv": [stamps, places, attitudes.as_quat()],
        "logs/data/distance/eee_01_distance.csv": [stamps[:, 0], np.tile([201, 1, 102], (200, 1)), distances],
        "truths/eee_01/ground_truth.csv": [stamps, prism],
    }.items():
        save(tmp_path / path, np.column_stack(columns), delimiter=",")
    flight = recordings.viral_flights(tmp_path / "logs", tmp_path / "truths")["viral_eee01"]()
    flight.write(tmp_path / "out")
    log = read_log(tmp_path / "out")
    np.testing.assert_allclose(log.truth, np.column_stack([seconds, places]), atol=1e-4)
    assert log.beacons["102"] == pytest.approx(anchor, abs=1e-3) and log.ranges[0].tag == "201B"
    assert Settings().with_values(read_parameter_file(tmp_path / "out" / "robot.yaml")).tags.x == (0, 0, -0.6, -0.6)


def test_the_oracle_mends_odometry_despite_outliers_and_a_gap_in_the_truth():
    world = replace(WORLDS["hall"], flaws=("wheels", "gyro", "tag_delays"), outliers=0.05, poses=45)
    log = world.log()
    whole, log.truth = log.truth, np.delete(log.truth, slice(300, 400), 0)
    track = recordings.oracle_track(
        recording.Recording(log, recording.Sensors(0.08, 0.02, 0.005), world.tag_parameters())
    )
    assert recordings.track_error(track, whole) < 0.08 < recordings.track_error(recording.track_of(log.odometry), whole)


def test_a_truth_has_no_value_in_its_gaps_whatever_its_rate():
    for period in (0.1, 10.0):
        times = period * np.delete(np.arange(100.0), slice(41, 70))
        stamps = {at: at * period for at in (-1, 0, 20.5, 40, 40.5, 55, 70, 99, 100)}
        assert list(truth_at(stamps, np.column_stack([times, times, times]))) == [0, 20.5, 40, 70, 99]


def test_poses_in_a_gap_of_the_truth_are_left_out_of_the_printed_error(tmp_path, capsys):
    log = replace(WORLDS["hall"], poses=25).log()
    log.truth = np.delete(log.truth, slice(100, -30), 0)
    write_log(log, tmp_path / "log")
    assert main(["solve", str(tmp_path / "log"), "--out", str(tmp_path / "out"), "--set", "solver.particles=300"]) == 0
    out = capsys.readouterr().out
    assert float(out.split("Aligned RMSE: ")[1].split()[0]) < 0.3 and "the truth does not cover them" in out

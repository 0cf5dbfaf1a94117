"""The tracker's readings from tables, bags and drivers, and `nfisam solve` on them."""

import json
from pathlib import Path

import numpy as np
import pytest
from rosbags import rosbag2
from walk import Walk

from nfisam_ros.cli.main import main
from nfisam_ros.errors import InputError
from nfisam_ros.frontend.measurements import BeaconRangeReading, DifferenceReading, FixReading, GeodeticFixReading
from nfisam_ros.io.bags import read_bag
from nfisam_ros.io.bags.types import OTHER_FIELDS, standard_types
from nfisam_ros.io.beacon_map import known_beacons, map_origin
from nfisam_ros.io.logs import read_log, write_log
from nfisam_ros.settings import Settings
from nfisam_ros.settings.input import RANGE_DIFFERENCE

ROOT = Path(__file__).parents[2]


def test_the_new_tables_are_read_and_a_bad_row_is_named(tmp_path):
    (tmp_path / "tdoa.csv").write_text("time;anchor;ref;tdoa (cm)\n1;a;b;-150\n2;a;b;oops\n3;b;c;20\n")
    (tmp_path / "beacon_ranges.csv").write_text("time,beacon,other,range,sigma\n1,a,b,4.5,0.1\n")
    (tmp_path / "fixes.csv").write_text("time,lat,lon,altitude\n1,45.5,7.25,300\n")
    log = read_log(tmp_path)
    assert log.others == [
        *(DifferenceReading(1, "a", "b", -1.5), DifferenceReading(3, "b", "c", 0.2)),
        *(BeaconRangeReading(1, "a", "b", 4.5, 0.1), GeodeticFixReading(1, 45.5, 7.25, 300)),
    ]
    assert log.is_for_tracker and log.dropped == {"unreadable_row": 1} and "tdoa.csv" in log.warnings[0]
    (tmp_path / "fixes.csv").write_text("time,x,y\n1,2,3\n")
    assert read_log(tmp_path).others[-1] == FixReading(1, 2, 3)
    log.others.pop()
    write_log(log, tmp_path / "copy")
    assert read_log(tmp_path / "copy").others == log.others


def test_a_survey_in_degrees_counts_from_its_first_beacon_or_from_the_origin(tmp_path):
    (path := tmp_path / "survey.csv").write_text("beacon,latitude,longitude\na,45,7\nb,45.001,7\nc,,\n")
    for values, north in (({}, 111.13), ({"map.origin": [45.002, 7]}, -111.13)):
        settings = Settings().with_values({"beacons.file": str(path), **values})
        beacons = known_beacons(settings.beacons, origin=map_origin(settings))
        assert beacons["b"].position == pytest.approx((0, north), abs=0.01) and beacons["c"].position is None


def test_a_bag_of_tdoa_needs_no_odometry_once_it_is_told(tmp_path):
    types = standard_types()
    stamp = types.types["builtin_interfaces/msg/Time"](5, 0)
    message = types.types[RANGE_DIFFERENCE](types.types["std_msgs/msg/Header"](stamp, ""), "a", "b", -1.0, 0.0)
    with rosbag2.Writer(bag := tmp_path / "bag", version=8) as writer:
        connection = writer.add_connection("/tdoa", RANGE_DIFFERENCE, typestore=types)
        writer.write(connection, 6 * 10**9, types.serialize_cdr(message, RANGE_DIFFERENCE))
    with pytest.raises(InputError, match=r"input\.use_odometry"):
        read_bag(bag, Settings())
    settings = Settings().with_values({"input.use_odometry": False, "input.tdoa_topic": "tdoa"})
    assert read_bag(bag, settings).others == [DifferenceReading(5.0, "a", "b", -1.0, 0.0, 6.0)]
    with pytest.raises(InputError, match=r"input\.navsat_topic"):
        read_bag(bag, settings.with_values({"input.navsat_topic": "fix"}))


@pytest.mark.parametrize("name", OTHER_FIELDS)
def test_the_definitions_for_bags_are_those_of_the_messages(name):
    lines = (ROOT / "msg" / f"{name.rpartition('/')[2]}.msg").read_text().splitlines()
    assert list(filter(None, (line.partition("#")[0].strip() for line in lines))) == OTHER_FIELDS[name].splitlines()


def test_solve_takes_a_log_with_no_odometry_and_says_so(tmp_path, capsys):
    write_log((walk := Walk(seconds=8, rate=20)).log("range"), tmp_path / "log")
    survey = ["--set", f"beacons.file={tmp_path / 'log' / 'beacons.csv'}"]
    run = tmp_path / "run"
    assert not main(["solve", str(tmp_path / "log"), "--out", str(run), "--samples", "50", *survey])
    assert "no odometry" in capsys.readouterr().out and json.loads((run / "report.json").read_text())["rmse"] < 0.6
    with np.load(run / "posterior.npz") as samples:
        assert samples["X0"].shape == (50, 3) and samples["height_A0"].mean() == pytest.approx(
            walk.places["A0"][2], 0.01
        )

"""Logs, maps and parameter files as other programs write them."""

import math
import re

import numpy as np
import pytest

from nfisam_ros.errors import InputError
from nfisam_ros.frontend.roster import KnownBeacon
from nfisam_ros.io.beacon_map import read_beacon_map, write_beacon_map
from nfisam_ros.io.logs import read_log
from nfisam_ros.io.parameter_files import read_parameter_file
from nfisam_ros.mapper import Mapper
from nfisam_ros.settings import Settings

EPOCH = 1_714_557_600
ODOMETRY, RANGES = "time,x,y,yaw\n1,0,0,0\n", "time,beacon,range\n1.00,7,25.13\n1.25,8,25.16\n1.50,7,25.19\n"


@pytest.fixture
def read(tmp_path):
    def read(ranges=RANGES, odometry=ODOMETRY, yaw_unit="auto"):
        for name, content in (("ranges", ranges), ("odometry", odometry)):
            (tmp_path / f"{name}.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_log(tmp_path, yaw_unit)

    return read


@pytest.mark.parametrize(
    ("header", "cells", "seconds"),
    [
        ("timestamp", f"{EPOCH}.25", EPOCH + 0.25),
        ("time", f"{EPOCH}250", EPOCH + 0.25),
        ("Stamp", f"{EPOCH}250000", EPOCH + 0.25),
        ("t", f"{EPOCH}250000000", EPOCH + 0.25),
        ("time", "1.71455760025e+18", EPOCH + 0.25),
        ("time [ms]", "250", 0.25),
        ("time_us", "250000", 0.25),
        ("timeMs", "250", 0.25),
        ("millis", "250", 0.25),
        ("time", "2024-05-01T10:00:00.250Z", EPOCH + 0.25),
        ("time", "2024-05-01 12:00:00.250000000+02:00", EPOCH + 0.25),
        ("time", "2024-05-01T06:30:00.25-0330", EPOCH + 0.25),
        ("time", "2024/05/01/10:00:00.25", EPOCH + 0.25),
        ("date,time", "2024-05-01,10:00:00.25", EPOCH + 0.25),
        ("time", "0 days 00:01:00.250000", 60.25),
        ("sec,nanosec", f"{EPOCH},250000000", EPOCH + 0.25),
        ("time,nsec", f"{EPOCH},250000000", EPOCH + 0.25),
        ("stamp_usec,stamp_sec", f"250000,{EPOCH}", EPOCH + 0.25),
        ("Time,header.seq,header.stamp.secs,header.stamp.nsecs", "99.5,3,12,250000000", 12.25),
        ("%time,field.header.seq,field.header.stamp", "99000000000,3,12250000000", 12.25),
        ("%time,field.header.stamp", "12250000000,0", 12.25),
        ("__time,/uwb/header/stamp", "99.5,12.25", 12.25),
        ("%time,field.header.stamp", "99.5,12.25", 12.25),
        (",Unnamed: 0,time", "0,0,12.25", 12.25),
    ],
)
def test_each_form_of_a_time_gives_the_same_instant(read, header, cells, seconds):
    log = read(f"{header},beacon,range\n{cells},a,2\n")
    assert log.ranges[0].stamp == pytest.approx(seconds, abs=1e-6, rel=0) and not log.warnings


def test_a_time_of_day_goes_on_past_midnight(read):
    log = read("time,beacon,range\n23:59:59.5,a,2\n00:00:00.5,a,2\n")
    assert [each.stamp for each in log.ranges] == [86_399.5, 86_400.5]


@pytest.mark.parametrize(
    "text",
    [
        "Timestamp,Anchor ID,Distance,std\n1,7,5.1,0.1",
        "t,anchorId,range_cm,sigma_cm\n1,7,510,10",
        "time,id,range [mm],stddev (mm)\n1,7,5100,100",
        "time,beacon,Distance in cm,variance (cm^2)\n1,7,510,100",
        "time,beacon,range,sigma,unit\n1,7,510,10,cm",
        "time,beacon,range,sigma\nhh:mm:ss,,mm,mm\n00:00:01,7,5100,100",
        "time,beacon,range,sigma\n1,7,510 cm,0.1m",
        "time,beacon,range,sigma\n\x1b[32m1,7\0\0,5\N{FULLWIDTH FULL STOP}1,0.1\x1b[0m",
        "time (s) beacon range (m) sigma (m)\n1 7 5.1 0.1",
        "Distance to anchor over time\ntime,beacon,range,sigma\n1,7,5.1,0.1",
        "__time,/range/beacon_id,/range/range,/range/sigma\n1,7.000000,5.1,0.1",
        "time,beacon,range,variance,rssi\n1.000000000000000000e+00,7.000000000000000000e+00,5.1e+00,1e-02,-80",
    ],
)
def test_other_names_and_stated_units_give_the_same_range(read, text):
    log = read(text + "\n")
    (reading,) = log.ranges
    assert (reading.stamp, reading.distance, reading.sigma) == pytest.approx((1, 5.1, 0.1))
    assert reading.beacon_id == "7" and not log.warnings


@pytest.mark.parametrize(
    "text",
    [
        "time,x,y,theta\n1,2,3,{radians}",
        "time,pos_x (cm),pos_y (cm),Heading (°)\n1,200,300,30",
        "time,x_mm,y_mm,yaw_deg\n1,2000,3000,30",
        "%time,field.header.frame_id,field.pose.pose.position.x,field.pose.pose.position.y,"
        "field.pose.pose.orientation.z,field.pose.pose.orientation.w,field.pose.covariance0,field.twist.twist.linear.x"
        "\n1000000000,odom,2,3,{z},{w},0,9",
        "__time,/odom/pose/position/x,/odom/pose/position/y,/odom/pose/orientation/yaw,/odom/twist/angular/z"
        "\n1,2,3,{radians},9",
    ],
)
def test_other_names_and_stated_units_give_the_same_pose(read, text):
    log = read(odometry=text.format(radians=math.pi / 6, z=math.sin(math.pi / 12), w=math.cos(math.pi / 12)) + "\n")
    (reading,) = log.odometry
    assert [reading.stamp, *reading.pose, reading.height] == pytest.approx([1, 2, 3, math.pi / 6, 0])
    assert not log.warnings


def test_degrees_that_the_header_and_the_setting_both_state_are_converted_once(read):
    log = read(odometry="time,x,y,yaw (deg)\n1,0,0,30\n", yaw_unit="degrees")
    mapper = Mapper(Settings().with_values({"odometry.yaw_unit": "degrees"}))
    mapper.add_odometry(log.odometry[0])
    assert mapper.update().path[1][0, 2] == pytest.approx(math.pi / 6, abs=1e-3)


@pytest.mark.parametrize("header", ["A0,A1", "range_A0,range_A1", "A0_dist,A1_dist", "/uwb/A0/range,/uwb/A1/range"])
def test_a_column_for_each_beacon_gives_a_range_for_each_cell(read, header):
    log = read(f"time,{header}\n1,5.1,6.2\n2,,7.3\n3,8.4,nan\n")
    expected = [(1, "A0", 5.1), (1, "A1", 6.2), (2, "A1", 7.3), (3, "A0", 8.4)]
    assert [(each.stamp, each.beacon_id, each.distance) for each in log.ranges] == expected
    assert "each of A0, A1 is taken for a beacon" in log.warnings[0] and not log.dropped


def test_a_beacons_own_column_has_its_own_unit(read):
    assert [each.distance for each in read("time,A (mm),B (cm)\n1,5100,620\n").ranges] == [5.1, 6.2]


@pytest.mark.parametrize("end", range(1, len("1.75,8,25.22")))
@pytest.mark.parametrize("zeros", [0, 300])
def test_the_last_row_of_a_crashed_logger_is_left_out_wherever_it_was_cut(read, end, zeros):
    log = read(RANGES + "1.75,8,25.22"[:end] + "\0" * zeros)
    assert log.ranges == read().ranges and log.dropped == {"unreadable_row": 1}
    assert "ranges.csv, line 5: the file ends within" in log.warnings[0]


def test_a_whole_last_row_needs_no_newline(read):
    log = read(RANGES.rstrip())
    assert log.ranges == read().ranges and not log.warnings


def test_a_cut_whole_number_or_id_is_left_out(read):
    assert len(read("time,beacon,range (mm)\n1,a,25130\n2,a,9100\n3,a,2513").ranges) == 2
    assert len(read("time,range,beacon\n1,2,A12\n2,2,B7\n3,2,A1").ranges) == 2


@pytest.mark.parametrize(
    "row",
    [b"1.1,8,", b"1.1,8,NA", b"1.1,\xff\xfe,3.3", b"1.1,8,3.\xff", b"1.1,8,ERR", b"1.1,8", b"1.1,8,21.2,8,3", b"\0\0"],
)
def test_a_spoilt_row_is_dropped_counted_and_named(read, row):
    first, *rest = RANGES.encode().splitlines(keepends=True)
    log = read(b"".join([first, rest[0], row + b"\n", *rest[1:]]))
    assert log.ranges == read().ranges and log.dropped == {"unreadable_row": 1}
    assert "ranges.csv, line 3: " in log.warnings[0]


def test_faults_of_the_whole_file_are_not_taken_for_spoilt_rows(read):
    with pytest.raises(InputError, match=r"line 2: the row has 4 cells.*semicolons"):
        read("time,beacon,range\n1,a,2,5\n2,a,2,6\n3,a,3\n")
    with pytest.raises(InputError, match=r"line 11: column beacon: .*save the file as UTF-8"):
        read(("time,beacon,range\n" + "1,a,2\n" * 9 + "1,Süd,2\n" * 3).encode("cp1252"))


def test_words_for_no_value_are_no_id(read):
    log = read("time,beacon,range\n" + "".join(f"1,{cell},2\n" for cell in ["3.0", "nan", "None", "NA", "<NA>"]))
    assert [each.beacon_id for each in log.ranges] == ["3", "", "", "", ""]


@pytest.mark.parametrize(
    ("files", "warning"),
    [
        ({"ranges": "time,beacon,range,valid,rssi\n1,a,2,0,-80\n"}, "line 1: these columns are not used: 'valid'$"),
        ({"ranges": "time,beacon,range,range_mm\n1,a,2,2100\n"}, "not used: 'range_mm'"),
        ({"ranges": "time,beacon,range (mm),sigma\n1,a,2000,100\n"}, "sigma, with none, must be in metres"),
        ({"ranges": "beacon,time,range\n#1,1,2\n#2,1,2\nc,1,2\n"}, "line 2: this row and 1 more look like data"),
        ({"odometry": "time,x,y,yaw,roll\n1,0,0,0,2\n"}, "not used: 'roll'"),
        ({"odometry": "time,x,y,yaw,gyro/z\n1,0,0,0,2\n"}, "not used: 'gyro/z'"),
        ({"odometry": "time,truth.x,pos_x,pos_y,yaw\n1,9,0,0,0\n"}, "not used: 'truth.x'"),
        ({"odometry": "time,x,y,angle,qz,qw\n1,0,0,2,0,1\n"}, "not used: 'angle'"),
        ({"odometry": "time,x,y,yaw,altitude\n1,0,0,0,\n2,0,0,0,\n3,0,0,0,5\n"}, "not used: 'altitude'"),
        ({"odometry": "time,x,y,yaw,alt\n1,0,0,0,5\n"}, "the column 'alt' is taken for z"),
        ({"odometry": "time,x,y,yaw\n45413.416670,0,0,0\n45413.416671,0,0,0\n"}, "turned it into days"),
        ({"ranges": "time,beacon,range,ms\n1,a,2,30\n"}, "'ms' is added to the time"),
        ({"ranges": "time,beacon,range_mm,variance\n1,a,2000,900\n"}, "variance, with none, must be in metres"),
        ({"ranges": "time,beacon,range\n1,a,2510 mm\n2,a,2520 mm\n3,a,2530 m"}, "the file ends within"),
        ({"ranges": "time,beacon,range,rssi\n1,a,25.1,-8\n2,a,25.2,-8\n3,a,2\n4,a,25.4,-8\n"}, "looks cut off"),
        ({"odometry": "time,x,y,yaw\n100,0,0,0\n200,0,0,0\n"}, r"100 s apart.*time \(ms\)"),
    ],
)
def test_what_may_change_the_result_is_not_passed_over_in_silence(read, files, warning):
    (given,) = read(**files).warnings
    assert re.search(warning, given)


def test_a_roll_and_a_pitch_with_units_are_the_tilt(read):
    (reading,) = read(odometry="time,x,y,yaw,roll (deg),pitch_rad\n1,0,0,0,90,0.5\n").odometry
    assert reading.tilt == pytest.approx((np.pi / 2, 0.5))


@pytest.mark.parametrize(
    "text",
    [
        "id,x,y,height,std\nA,1,2,2.5,0.5",
        "beacon;x;y;z;sigma\n-;-;-;-;-\nA;1,000;2,000;2.5;0,5",
        "Anchor,X (mm),Y (mm),Z (mm),sigma (cm)\nA,1000,2000,2500,50",
        "name,x_m,y_m,z_m,sigma_m\nA,1,2,2.5,0.5\nTotal,1,2,2.5,\nAverage,1,2,2.5,\nMax,1,2,2.5,",
    ],
)
def test_a_map_in_other_words(tmp_path, text):
    (tmp_path / "map.csv").write_text(text)
    assert read_beacon_map(tmp_path / "map.csv", 0.05) == {"A": KnownBeacon((1, 2), 0.5, 2.5)}


def test_the_mapper_passes_on_a_maps_warnings_and_its_own_maps_have_none(tmp_path):
    path, beacons = tmp_path / "map.csv", dict.fromkeys(["#1", "NA", "Total"], KnownBeacon((1.0, 2.0), 0.5))
    settings = Settings().with_values({"beacons.file": path})
    write_beacon_map(beacons, path, {"range.sigma": 0.1}, ["Warning: 1, 2, 3"])
    assert read_beacon_map(path, 0.0) == beacons and not Mapper(settings).drain_warnings()
    path.write_text("beacon,x,y\n#1,0,0\nC,0,10\nTotal,0,10\n")
    hidden, total = Mapper(settings).drain_warnings()
    assert "line 2: this row looks like data" in hidden and "line 4: the row 'Total'" in total


@pytest.mark.parametrize(
    ("text", "values", "warning"),
    [
        ("beacons.file: null\nbeacons.ids: ~\nnode.map_frame: 'null'", {"node.map_frame": "null"}, ""),
        ("/**:\n  ros__parameters: {seed: 1}\nslam:\n  ros__parameters: {seed: 2}", {"seed": 1}, "skipped: slam"),
        ("beacons.ids: [A, B]\nbeacons.z: 2,5", {"beacons.ids": "A,B", "beacons.z": [2, 5]}, "the list [2, 5]"),
        ("range:\n\xa0\xa0sigma:\xa00.5\xa0# m\n\u200bseed:\u202f1", {"range.sigma": 0.5, "seed": 1}, ""),
        ("beacons.ids: [A,\xa0dock\xa01]", {"beacons.ids": ["A", "dock\xa01"]}, ""),
        ("beacons.ids: [A, B]\nbeacons.z: [2,5]", {"beacons.ids": "A,B", "beacons.z": [2, 5]}, ""),
    ],
)
def test_parameter_files_say_what_they_skip_or_guess(tmp_path, text, values, warning):
    (path := tmp_path / "p.yaml").write_text(text)
    warnings = []
    assert Settings().with_values(read_parameter_file(path, warnings.append)) == Settings().with_values(values)
    assert len(warnings) == bool(warning) and warning in "".join(warnings)

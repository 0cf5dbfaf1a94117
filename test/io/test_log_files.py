import numpy as np
import pytest

from nfisam_ros.errors import InputError
from nfisam_ros.frontend.measurements import OdometryReading, RangeReading
from nfisam_ros.inference import MAX_BEACONS
from nfisam_ros.io.logs import Log, read_log, write_log

ODOMETRY, RANGES = "time,x,y,yaw\n1,0,0,0\n2,1,0,0\n", "time,beacon,range\n1.5,a,3\n"


def read(folder, odometry=ODOMETRY, ranges=RANGES):
    (folder / "Odometry.CSV").write_text(odometry)
    (folder / "ranges.csv").write_text(ranges)
    return read_log(folder)


def test_a_written_log_reads_back(tmp_path):
    ranges = [RangeReading(1e9 + 0.1, "007", 2.5, 0.2), RangeReading(1e9 + 0.2, "", 3.0, 0.0, ("007", "a,b"))]
    truth, beacons = np.array([[1e9, 1, 2]]), {"#1": np.array([3.0, 4.0])}
    write_log(Log([OdometryReading(1e9, np.array([1, 2, 0.3]))], ranges, truth, beacons), tmp_path)
    log = read_log(tmp_path)
    assert log.ranges == ranges and list(log.odometry[0].pose) == [1, 2, 0.3] and log.odometry[0].stamp == 1e9
    assert np.array_equal(log.truth, truth) and list(log.beacons["#1"]) == [3, 4]
    write_log(Log(log.odometry, ranges), tmp_path)
    assert read_log(tmp_path).truth is None


def test_bad_readings_are_left_for_the_front_end_to_count(tmp_path):
    log = read(tmp_path, ODOMETRY + "3,nan,0,0", RANGES + "2,a,inf\n2,a,-4500")
    assert np.isnan(log.odometry[-1].pose[0]) and [r.distance for r in log.ranges] == [3, np.inf, -4500]


@pytest.mark.parametrize(
    ("odometry", "ranges", "expected"),
    [
        ([3, 2, 1], [2.5, 1.5], [1, 1.5, 2, 2.5, 3]),
        ([1, 50, 99], [60, 2], [1, 2, 50, 60, 99]),
        ([1, 41, 1, 41], [2, 40, 2], [1, 2, 40, 41, 1, 2, 41]),
    ],
)
def test_readings_are_sorted_but_a_looped_recording_is_not_mixed(odometry, ranges, expected):
    log = Log([OdometryReading(t, np.zeros(3)) for t in odometry], [RangeReading(t, "a", 1) for t in ranges])
    assert [reading.stamp for reading in log.readings()] == expected


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"ranges": RANGES + "nan,a,1"}, "ranges.csv, line 3: time must be a finite number"),
        ({"odometry": "time,x,y,yaw\n"}, "Odometry.CSV: there are no rows"),
        ({"odometry": ODOMETRY + "50,0,0,0\n1,0,0,0\n" * 30}, "line 5: time goes back here"),
        (
            {"ranges": RANGES + "".join(f"2,{n},1\n" for n in range(MAX_BEACONS + 50))},
            f"line {MAX_BEACONS + 2}: .*limit of {MAX_BEACONS} beacons",
        ),
    ],
)
def test_a_broken_log_names_its_cause(tmp_path, files, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, **files)

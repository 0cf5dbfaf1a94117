"""Each driver's messages, from each kind of bag."""

import sqlite3
from contextlib import closing

import numpy as np
import pytest
from bag_support import DEFINITIONS, ODOM, ROOT, STAMPED, build, configured, own_range, record
from rosbags.typesys import get_types_from_msg

from nfisam_ros.errors import InputError
from nfisam_ros.frontend.drivers import RangeMapping
from nfisam_ros.frontend.measurements import DifferenceReading, OdometryReading, RangeReading
from nfisam_ros.frontend.report import Report
from nfisam_ros.frontend.tags import Tags
from nfisam_ros.io.bags import read_bag, write_bag
from nfisam_ros.io.bags.types import BEACON_RANGE_FIELDS
from nfisam_ros.io.inputs import read_input
from nfisam_ros.io.logs import Log
from nfisam_ros.settings import Settings
from nfisam_ros.settings.input import BEACON_RANGE

NODES = {"id": 9, "nodes": [{"role": 1, "id": 3, "dis": 1.5}, {"role": 2, "id": 0, "dis": 2.5}]}
# A topic and a message for each file in config/drivers, and the stamp, id, distance and sigma that must come out.
DRIVERS = {
    **{
        f"nooploop_nodeframe{n}": (f"/nlink_linktrack_nodeframe{n}", NODES, [(0, "3", 1.5, 0), (0, "0", 2.5, 0)])
        for n in (2, 3, 5)
    },
    "nooploop_tagframe0": (
        "/nlink_linktrack_tagframe0",
        {"dis_arr": np.arange(8, dtype="f4")},
        [(0, str(n), n, 0) for n in range(8)],
    ),
    "dwm1001_ros": ("/ID_01/distances", {"measurements": [{"id": "0E12", "dist": 2.0}]}, [(0, "0E12", 2, 0)]),
    "marvelmind": ("/beacon_raw_distance", {"address_beacon": 4, "distance_m": 2.0}, [(0, "4", 2, 0)]),
    "gtec": ("/gtec/toa/ranging", {"anchor_id": 4, "range": 2500}, [(0, "4", 2.5, 0)]),
    "mrpt": (
        "/beacon",
        STAMPED | {"sensor_std_range": 0.25, "sensed_data": [{"id": -1, "range": 2.0}, {"id": 0, "range": 3.0}]},
        [(7.5, "", 2, 0.25), (7.5, "0", 3, 0.25)],
    ),
    "uwb_msgs": ("/uwb/range", STAMPED | {"to_id": 4, "range": 2.0, "covariance": 0.25}, [(7.5, "4", 2, 0.5)]),
    "ros_acomms": ("/modem/acoustic_range", STAMPED | {"src": -1, "range_m": 900.0}, [(7.5, "-1", 900, 0)]),
    "tiers_range": ("/uwb/tof/n_7/n_5/distance", STAMPED | {"range": 2.0}, [(7.5, "5", 2, 0)]),
    "tiers_dwm1001": ("/dwm1001/tag/a/to/anchor/AN1/distance", {"data": 2.0}, [(0, "AN1", 2, 0)]),
}


def test_every_driver_file_has_a_case():
    assert {path.stem for path in (ROOT / "config/drivers").iterdir()} == {*DRIVERS, "crazyflie_tdoa"}


def test_the_built_in_range_definition_is_the_message_file():
    message_file = (ROOT / "msg/BeaconRange.msg").read_text()
    assert get_types_from_msg(message_file, BEACON_RANGE) == get_types_from_msg(BEACON_RANGE_FIELDS, BEACON_RANGE)


@pytest.mark.parametrize("storage", ["ros1", "sqlite3", "mcap"])
@pytest.mark.parametrize("driver", DRIVERS)
def test_each_driver_from_each_kind_of_bag(tmp_path, driver, storage):
    (topic, values, expected), settings = DRIVERS[driver], configured(driver, odometry_topic="odom")
    log = read_input(record(tmp_path / "b", [ODOM, (topic, settings.input.message_type, values)], storage), settings)
    tag = "01" if driver == "dwm1001_ros" else ""
    assert log.ranges == [RangeReading(*reading, arrival=101.0, tag=tag) for reading in expected]
    (odometry,) = log.odometry
    assert (odometry.stamp, odometry.arrival, *odometry.pose) == pytest.approx((7.5, 100, 3, 0, np.pi))


@pytest.mark.parametrize("storage", ["ros1", "mcap"])
def test_the_crazyflies_tdoa_is_the_second_beacon_less_the_first(tmp_path, storage):
    message = ("/tdoa_data", "cf_msgs/msg/Tdoa", STAMPED | {"idA": 7, "idB": 0, "data": -2.5})
    log = read_input(record(tmp_path / "b", [message], storage), configured("crazyflie_tdoa"))
    assert log.others == [DifferenceReading(7.5, "0", "7", -2.5, 0.0, 100.0)] and not log.odometry


def test_a_renamed_package_with_ros_1_field_names(tmp_path):
    messages = [
        ("/r", "old_gtec_msgs/msg/Ranging", {"anchorId": 4, "tagId": tag, "range": 1000 * tag}) for tag in (1, 2)
    ]
    bag = record(tmp_path / "b", [ODOM, *messages], "ros1")
    log = read_bag(bag, configured("gtec", filter_field="tag_id", filter_value=2))
    assert [(reading.beacon_id, reading.distance) for reading in log.ranges] == [("4", 2.0)]
    with pytest.raises(InputError, match="no range with tag_id equal to 3 on /r"):
        read_bag(bag, configured("gtec", filter_field="tag_id", filter_value=3))


def test_a_wildcard_takes_every_tag_of_one_namespace(tmp_path):
    kind, values = configured("dwm1001_ros").input.message_type, DRIVERS["dwm1001_ros"][1]
    topics = ["/a/ID_5722/distances", "/a/ID_0E01/distances", "/b/ID_7/distances", "/a/ID_1/raw/distances"]
    bag = record(tmp_path / "b", [ODOM, *((topic, kind, values) for topic in topics)])
    log = read_bag(bag, configured("dwm1001_ros", topics=["a/ID_*/distances"]))
    assert [reading.tag for reading in log.ranges] == ["5722", "0E01"]
    with pytest.raises(InputError, match=r"4 topics of .*Set input\.topics"):
        read_bag(bag, configured("dwm1001_ros"))


def test_mrpts_message_places_the_tag(tmp_path):
    (topic, values, _), settings = DRIVERS["mrpt"], configured("mrpt")
    poses = [{"sensor_pose_on_robot": {"position": {"x": x, "z": 0.5}}} for x in (0.4, np.nan)]
    messages = [(topic, settings.input.message_type, values | pose) for pose in poses]
    log = read_bag(record(tmp_path / "b", [ODOM, *messages]), settings)
    assert [Tags(Report()).place_of(reading, settings) for reading in log.ranges] == [(0.4, 0, 0.5)] * 2
    assert log.dropped == {"unreadable_message": 1} and "input.tag_place_field" in log.warnings[0]


def test_a_filter_inside_the_array():
    mapping = RangeMapping(configured("nooploop_nodeframe2", filter_field="nodes[].role", filter_value=1).input)
    assert [r.beacon_id for r in mapping.readings(build(mapping.message_type, NODES), "/t", 1.0)] == ["3"]


@pytest.mark.parametrize("variance", [0.0, -1.0, np.nan, np.inf])
def test_an_unusable_variance_leaves_the_noise_to_the_parameter(variance):
    mapping = RangeMapping(configured("uwb_msgs").input)
    assert mapping.readings(build(mapping.message_type, {"covariance": variance}), "/t", 1.0)[0].sigma == 0


def test_id_patterns_match_whole_parts_of_a_name():
    mapping = RangeMapping(configured("tiers_range").input)
    assert [mapping.id_in_topic(f"/uwb/{pair}/d") for pair in ("n_12/n_7", "n_1/n_70", "an_1/n_7")] == [
        "12",
        None,
        None,
    ]


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"range_field": "nodes[].dist"}, "LinktrackNode2 has no field 'dist'.*Did you mean 'dis'"),
        ({"range_field": "nodes.dis", "id_field": "id"}, r"write \[\] after the array"),
        ({"range_field": "nodes[]"}, "must lead to a number"),
        ({"range_field": "nodes[5].dis", "id_field": "id"}, "only 2 elements"),
        ({"range_field": "id"}, "walks an array, but"),
        ({"range_field": "__class__"}, "not a field path"),
        ({"filter_field": "id"}, "go together"),
        ({"id_source": "topic", "id_patterns": ["anchor"]}, "must hold {id} once"),
        ({"message_type": "Ranging"}, "package/msg/Name"),
    ],
)
def test_a_mapping_that_does_not_fit_says_why(values, message):
    with pytest.raises(InputError, match=message):
        mapping = RangeMapping(configured("nooploop_nodeframe2", **values).input)
        mapping.readings(build(mapping.message_type, NODES), "/t", 1.0)


def test_a_written_bag_reads_back_from_its_folder_or_its_file(tmp_path):
    ranges = [RangeReading(5.5, "", 2.0, 0.1, ("a", "007"), 5.5)]
    write_bag(Log([OdometryReading(5.0, np.array([1, 2, -3.0]), np.diag([1.0, 2, 3]))], ranges), tmp_path / "b")
    for path in (tmp_path / "b", tmp_path / "b/b.db3", tmp_path / "b/metadata.yaml"):
        log = read_input(path, Settings())
        assert log.ranges == ranges and log.odometry[0].pose == pytest.approx([1, 2, -3])
        assert list(np.diag(log.odometry[0].twist_covariance)) == [1, 2, 3]
    with pytest.raises(InputError, match="exists already"):
        write_bag(log, tmp_path / "b")


def test_the_parts_of_a_split_bag_are_joined_and_other_bags_are_not(tmp_path):
    for part in (10, 2):
        record(tmp_path / f"run_{part}", [ODOM, own_range(beacon_id=str(part))], "ros1")
    assert [reading.beacon_id for reading in read_input(tmp_path, Settings()).ranges] == ["2", "10"]
    record(tmp_path / "other", [ODOM], "ros1")
    with pytest.raises(InputError, match="holds several bags"):
        read_input(tmp_path, Settings())


def test_several_candidates_are_listed_and_a_named_one_is_taken(tmp_path):
    bag = record(
        tmp_path / "b", [("/a/odom", *ODOM[1:]), ("/b/odom", *ODOM[1:]), *map(own_range, ["/a/uwb", "/b/uwb"])]
    )
    with pytest.raises(
        InputError, match=r"(?s)input.odometry_topic.*/a/odom\n  /b/odom.*input.topics.*/a/uwb\n  /b/uwb"
    ):
        read_bag(bag, Settings())
    assert read_bag(bag, configured(odometry_topic="b/odom", topics="/b/uwb")).topics == ["/b/odom", "/b/uwb"]


def test_the_only_candidate_is_found_but_never_replaces_an_absolute_name(tmp_path):
    bag = record(tmp_path / "b", [("/wheels", *ODOM[1:]), own_range("/uwb")])
    assert read_bag(bag, Settings()).topics == ["/wheels", "/uwb"]
    with pytest.raises(InputError, match="no odometry messages on /wheel; did you mean /wheels"):
        read_bag(bag, configured(odometry_topic="/wheel"))
    with pytest.raises(InputError, match=r"(?s)no gtec_msgs/msg/Ranging messages.*BeaconRange: /uwb"):
        read_bag(bag, configured("gtec"))


def test_a_bag_without_definitions_takes_them_from_files(tmp_path, monkeypatch):
    topic, values, expected = DRIVERS["mrpt"]
    bag = record(tmp_path / "b", [ODOM, (topic, "mrpt_msgs/msg/ObservationRangeBeacon", values)])
    with closing(sqlite3.connect(bag / "b.db3")) as database, database:
        database.execute("DELETE FROM message_definitions")
    monkeypatch.delenv("AMENT_PREFIX_PATH", raising=False)
    with pytest.raises(InputError, match=r"does not hold the definition of mrpt_msgs.*input\.definitions"):
        read_bag(bag, configured("mrpt"))
    for name, fields in DEFINITIONS.items():
        (tmp_path / "share" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "share" / f"{name}.msg").write_text(fields.replace(";", "\n"))
    assert len(read_bag(bag, configured("mrpt", definitions=tmp_path)).ranges) == len(expected)
    monkeypatch.setenv("AMENT_PREFIX_PATH", str(tmp_path))
    assert len(read_bag(bag, configured("mrpt")).ranges) == len(expected)


def test_one_damaged_message_is_dropped_and_counted(tmp_path):
    log = read_bag(record(tmp_path / "b", [ODOM, ("/range", BEACON_RANGE, b"\0\1\0\0\7"), own_range()]), Settings())
    assert len(log.ranges) == 1 and log.dropped == {"unreadable_message": 1} and "/range" in log.warnings[0]

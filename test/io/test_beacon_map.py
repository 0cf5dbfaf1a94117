import pytest

from nfisam_ros import Settings
from nfisam_ros.errors import InputError
from nfisam_ros.frontend.roster import KnownBeacon
from nfisam_ros.io.beacon_map import read_beacon_map, write_beacon_map
from nfisam_ros.io.carried_values import values_to_carry
from nfisam_ros.mapper import Mapper

TABLE = "beacon,x,y\na,1,2\n"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "map.csv"


def started(path, values=None):
    return Mapper(Settings().with_values({"beacons.file": path} | (values or {})))


def test_a_map_reads_back_and_so_does_one_without_offsets(path):
    beacons = {"a": KnownBeacon((1.0, 2.0), 0.1, 3.0, -0.25), "b": KnownBeacon(sigma=0.5)}
    write_beacon_map(beacons, path, {"range.sigma": 0.08})
    assert read_beacon_map(path, 0.5) == beacons
    path.write_text("beacon,x,y,z,sigma\na,1,2,,0.1\n")
    assert read_beacon_map(path, 0.5) == {"a": KnownBeacon((1.0, 2.0), 0.1)}


def test_carried_values_are_only_starts_and_outlast_a_live_change_and_an_export(path, tmp_path):
    path.write_text(TABLE + "# range.sigma: 0.08\n# odometry.rotation_noise: 0.004\n# odometry.scale: 1.1\n# by: me\n")
    mapper = started(path, {"odometry.scale": 0.9})
    assert (mapper.settings.range.sigma, mapper.settings.odometry.scale) == (0.08, 0.9)
    assert "range.sigma" in mapper.settings.learned
    mapper.apply(Settings().with_values({"range.sigma": 0.3}))
    assert (mapper.settings.range.sigma, mapper.settings.odometry.rotation_noise) == (0.3, 0.004)
    assert "odometry.rotation_noise" in mapper.settings.learned
    mapper.export_map(tmp_path / "again.csv")
    assert started(tmp_path / "again.csv").settings.odometry.rotation_noise == 0.004


@pytest.mark.parametrize(
    ("values", "scale"),
    [({}, 1.0), ({"range.estimate_scale": True}, 0.93), ({"range.estimate_scale": True, "range.scale": 0.9}, 0.9)],
)
def test_a_carried_scale_is_where_its_estimate_begins(path, values, scale):
    path.write_text(TABLE + "# range.scale: 0.93\n")
    assert started(path, values).settings.range.scale == scale


def test_a_given_offset_is_carried_since_the_beacons_offsets_count_from_it():
    settings = Settings().with_values({"range.offset": 0.3})
    learned = {"range.scale": 1.0, "range.sigma": 1e-7, "odometry.turn_per_metre": -0.01}
    expected = {"range.offset": 0.3, "range.sigma": 1e-4, "odometry.turn_per_metre": -0.01}
    assert values_to_carry(settings, learned) == expected


@pytest.mark.parametrize(
    "text", ["beacon;x;y\na;1;2\n# range.sigma: 0,08;;\n", TABLE + '"# range.sigma: 0.08","",""\n']
)
def test_carried_values_survive_a_spreadsheet(path, text):
    path.write_text(text)
    assert started(path).settings.range.sigma == 0.08
    assert list(read_beacon_map(path, 0.0)) == ["a"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (TABLE + "# range.sigma: wide", "line 3: 'wide' is not a number"),
        (TABLE + "# range.sigma: -1", "line 3: range.sigma must be at least"),
        ("beacon,x,y,offset\na,1,2,nan", "line 2: .*offset must be finite"),
    ],
)
def test_a_broken_map_names_its_cause(path, text, cause):
    path.write_text(text)
    with pytest.raises(InputError, match=f"map.csv, {cause}"):
        started(path)

import json

import pytest

from nfisam_ros.errors import InputError
from nfisam_ros.io.parameter_files import read_parameter_file
from nfisam_ros.settings import Settings
from nfisam_ros.settings.frontend import RangeSettings


@pytest.mark.parametrize(
    ("name", "given", "expected"),
    [
        ("range.sigma", 1, 1.0),
        ("range.sigma", " 7e-1 ", 0.7),
        ("seed", 3.0, 3),
        ("seed", str(2**63 - 1), 2**63 - 1),
        ("range.estimate_scale", "True", True),
        ("range.estimate_scale", 0, False),
        ("start.pose", [], []),
        ("start.pose", None, []),
        ("start.pose", "[]", []),
        ("start.pose", [0, 0, 1], [0.0, 0.0, 1.0]),
        ("start.pose", "1, 2, 3", [1.0, 2.0, 3.0]),
        ("beacons.z", 2, [2.0]),
        ("beacons.ids", [5, 6.0, "x"], ["5", "6", "x"]),
        ("beacons.ids", "[007, 0x1A, 'a, b', no]", ["007", "0x1A", "a, b", "no"]),
        ("beacons.ids", 7, ["7"]),
    ],
)
def test_values_are_taken_as_people_type_them(name, given, expected):
    assert repr(Settings().with_values({name: given}).values()[name]) == repr(expected)


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ({"range.sigma": -1}, "range.sigma must be at least"),
        ({"range.sigma": "nan"}, "finite number"),
        ({"range.sigma": True}, "finite number"),
        ({"range.sigma": [1]}, "finite number"),
        ({"seed": 1.5}, "whole number"),
        ({"solver.particles": 10**9}, "at most"),
        ({"preset": "fast"}, "one of default, paper"),
        ({"device": "gpu"}, "cuda:N"),
        ({"range.estimate_scale": "maybe"}, "true or false"),
        ({"start.pose": [1, 2]}, "x, y and yaw"),
        ({"start.pose": "[1, 2"}, "start.pose, line 1"),
        ({"beacons.ids": ["a"], "beacons.x": [1]}, "beacons.y"),
        ({"beacons.ids": ["a", "b", "c"], "beacons.z": [1, 2]}, "beacons.z"),
        ({"beacons.ids": [1, "1"]}, "twice"),
        ({"range.sgima": 1}, "nearest is range.sigma"),
        ({"estimate_scale": True}, "nearest is range.estimate_scale"),
    ],
)
def test_a_bad_value_is_refused_with_its_cause(values, cause):
    with pytest.raises(InputError, match=cause):
        Settings().with_values(values)


def test_bounds_hold_for_sections_made_in_python():
    with pytest.raises(InputError, match=r"range\.sigma"):
        Settings(range=RangeSettings(sigma=0.0))


def test_values_survive_json_and_all_are_described():
    settings = Settings().with_values({"beacons.ids": ["a"], "beacons.x": [1], "beacons.y": [2]})
    assert Settings().with_values(json.loads(json.dumps(settings.values()))) == settings
    assert all(Settings.describe()[name].text for name in settings.values())


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        "/**:\n  ros__parameters:\n    use_sim_time: true\n    range: {sigma: 0.7}\n    beacons.ids: [007]\n",
        "robot:\r\n  nfisam:\r\n    ros__parameters:\r\n      range.sigma: .7\r\n      beacons: {ids: ['007']}\r\n",
        "nfisam: {ros__parameters: {range.sigma: 0.7}}\n/**: {ros__parameters: {range.sigma: 9, beacons.ids: 007}}",
        "driver: {ros__parameters: {port: 1}}\n/nfisam: {ros__parameters: {range.sigma: 0.7, beacons.ids: 007}}",
        "range.sigma: 7e-1\nsensor:\n  # x: 1\nbeacons:\n  ids:\n    - 007\n",
    ],
)
def test_parameter_files_in_every_layout(tmp_path, text, encoding):
    (tmp_path / "p.yaml").write_bytes(text.encode(encoding))
    settings = Settings().with_values(read_parameter_file(tmp_path / "p.yaml"))
    assert settings == Settings().with_values({"range.sigma": 0.7, "beacons.ids": ["007"]})


_ALIASES = "a0: &a0 {x: 1}\n" + "".join(f"a{i + 1}: &a{i + 1} {{l: *a{i}, r: *a{i}}}\n" for i in range(40))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("range:\n\tsigma: 1\n", "line 2"),
        ("range: {sigma: 1}\nrange: {scale: 2}\n", "line 2: range is given twice"),
        ("- 1\n", "names and values"),
        ("", "names and values"),
        ("a: {ros__parameters: {seed: 1}}\nb: {ros__parameters: {seed: 2}}", "a and b"),
        ("nfisam:\n  ros__parameters:\n    seed: 1\n  range.sigma: 1\n", "indentation"),
        pytest.param("- " * 2000, "not YAML", id="deep"),
        pytest.param(_ALIASES, "more than", id="aliases"),
    ],
)
def test_a_broken_parameter_file_is_refused(tmp_path, text, cause):
    (tmp_path / "p.yaml").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_parameter_file(tmp_path / "p.yaml")

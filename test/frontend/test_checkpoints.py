import os
from dataclasses import replace

import numpy as np
import pytest
from frontend_support import (
    BEACONS,
    START,
    beacon_error,
    feed,
    odometry,
    ranges,
    restarted,
    robot_error,
    settings,
    solved,
    truth,
)

from nfisam_ros.errors import InputError
from nfisam_ros.inference import MAX_BEACONS
from nfisam_ros.io.beacon_map import known_beacons
from nfisam_ros.mapper import Mapper
from nfisam_ros.mapping.checkpoint import VERSION


@pytest.fixture(scope="module")
def lap():
    return solved(odometry(22), [*ranges(22), *[replace(ranges(22, 21)[0], beacon_id="=far, 007")] * 2])


@pytest.fixture
def saved(lap, tmp_path):
    lap.save(tmp_path / "run.npz")
    return tmp_path / "run.npz"


def test_a_checkpoint_gives_back_the_estimate_and_no_stale_pose(lap, saved):
    loaded = Mapper.load(saved, settings())
    assert loaded.counts() == lap.counts()
    assert loaded.estimate.stamps == lap.estimate.stamps
    for variable, samples in lap.estimate.posterior.recent.items():
        np.testing.assert_array_equal(loaded.estimate.posterior.recent[variable], samples)
    assert loaded.robot() is None


def test_what_waits_for_the_solver_is_saved_too(tmp_path):
    mapper = feed(Mapper(settings()), odometry(3), ranges(3))
    mapper.save(tmp_path / "run")
    resumed, unbroken = Mapper.load(tmp_path / "run", settings()).update(), mapper.update()
    np.testing.assert_array_equal(resumed.posterior.recent["La"], unbroken.posterior.recent["La"])


@pytest.mark.parametrize(
    ("gap", "change", "clock"),
    [
        (0.1, list, 0),
        (8, list, 0),
        (0.1, restarted, 0),
        (8, restarted, 0),
        (0.1, restarted, -120),
        (0.1, restarted, 9e4),
    ],
    ids=["at once", "drove on", "zeroed", "drove on and zeroed", "clock restarted", "next day"],
)
def test_a_run_resumes_whatever_odometry_did_meanwhile(saved, gap, change, clock):
    def shifted(readings):
        return [replace(each, stamp=each.stamp + clock) for each in readings]

    mapper, begin = Mapper.load(saved, settings()), 22 + gap
    list(mapper.replay(shifted(change(odometry(begin + 10, begin))), shifted(ranges(begin + 10, begin))))
    assert not mapper.clock_went_back
    assert mapper.estimate.path[0][0] == START
    assert robot_error(mapper, lambda stamp: truth(stamp - clock)) < 0.25
    assert beacon_error(mapper) < 0.4


def test_odometry_that_restarted_a_while_before_the_node_is_not_taken_for_motion(saved):
    mapper = Mapper.load(saved, settings())
    list(mapper.replay(restarted(odometry(36, 29))[15:], ranges(36, 30.5)))
    (warning,) = mapper.drain_warnings()
    assert "reset" in warning
    assert robot_error(mapper) < 0.25


def rewrite(path, **changes):
    with np.load(path) as archive:
        arrays = dict(archive) | changes
    np.savez(path, **arrays)


def flip_a_bit(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:5000]), "damaged"),
        (lambda path: path.write_bytes(b""), "damaged"),
        (flip_a_bit, "checksum"),
        (lambda path: np.savez(path, other=np.zeros(3)), "not a checkpoint"),
        (lambda path: rewrite(path, extra=np.array([{}], object)), "pickle"),
        (lambda path: rewrite(path, nfisam_checkpoint_version=VERSION + 1), "newer"),
        (lambda path: rewrite(path, **{"progress.numbers": np.zeros(3)}), "damaged"),
    ],
)
def test_a_damaged_or_newer_checkpoint_is_refused_and_never_overwritten(lap, saved, damage, cause):
    damage(saved)
    content = saved.read_bytes()
    with pytest.raises(InputError, match=cause):
        Mapper.load(saved)
    with pytest.raises(InputError, match=f"{cause}.*left as it is"):
        lap.save(saved)
    assert saved.read_bytes() == content


def test_a_write_that_fails_leaves_the_last_checkpoint(saved, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    content = saved.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(InputError, match="No space left"):
        Mapper(settings()).save(saved)
    assert saved.read_bytes() == content
    assert list(saved.parent.iterdir()) == [saved]


def test_map_once_and_localise_from_then_on(lap, tmp_path):
    assert lap.export_map(tmp_path / "map.csv") == len(BEACONS)
    values = {"beacons.file": tmp_path / "map.csv"}
    beacons = known_beacons(settings(values).beacons)
    assert beacons.pop("=far, 007").position is None
    for beacon_id, beacon in beacons.items():
        assert beacon.position == pytest.approx(BEACONS[beacon_id], abs=0.4)
        assert 0.01 < beacon.sigma < 0.15
    assert robot_error(solved(restarted(odometry(20, 10)), ranges(20, 10), values)) < 0.25


def test_parameters_add_to_the_map_file_and_win_over_it(tmp_path):
    (tmp_path / "map.csv").write_text("Beacon;Y;X;z\na;2,5;1;3\nb;;;2\nc;0;0;\n")
    values = {"beacons.file": tmp_path / "map.csv", "beacons.ids": ["c", "d"], "beacons.x": 7, "beacons.y": 8}
    beacons = known_beacons(settings(values).beacons)
    assert {name: (each.position, each.height) for name, each in beacons.items()} == {
        "a": ((1, 2.5), 3),
        "b": (None, 2),
        "c": ((7, 8), None),
        "d": (None, None),
    }


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ("a,1,2\na,3,4", "line 3: beacon 'a' is listed twice"),
        ("", "lists no beacons"),
        ("a,1,", "both x and y"),
        ("a,nan,2", "finite"),
        pytest.param("\n".join(f"{i},1,2" for i in range(MAX_BEACONS + 1)), f"limit of {MAX_BEACONS}", id="too many"),
    ],
)
def test_a_broken_map_file_is_refused_with_its_line(tmp_path, rows, cause):
    (tmp_path / "map.csv").write_text(f"beacon,x,y\n{rows}\n")
    with pytest.raises(InputError, match=cause):
        Mapper(settings({"beacons.file": tmp_path / "map.csv"}))

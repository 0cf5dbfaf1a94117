import shlex
from dataclasses import replace
from itertools import islice

import numpy as np
import pytest

from nfisam_ros.cli.main import main
from nfisam_ros.evaluation.quirks import QUIRKS
from nfisam_ros.evaluation.simulator import START_TIME, WORLDS
from nfisam_ros.io.logs import read_log
from nfisam_ros.settings import Settings

HALL = replace(WORLDS["hall"], poses=8)
PLAIN = HALL.log()


def with_quirks(*flaws):
    return replace(HALL, flaws=flaws)


def changes(world, name):
    """Of each range, from the same drive without the quirk. Ranges that come after its end are missing."""
    pairs = zip(world.log().ranges, PLAIN.ranges, strict=False)
    return np.array([getattr(ours, name) - getattr(plain, name) for ours, plain in pairs])


def seen_from(tag):
    """Each range's beacon as x + iy. The short drive goes straight along x."""
    robot = np.interp([each.stamp for each in PLAIN.ranges], *PLAIN.truth.T[:2])
    return np.array([complex(*PLAIN.beacons[each.beacon_id]) for each in PLAIN.ranges]) - robot - tag


def test_late_ranges_keep_their_distances_and_come_when_they_are_stamped():
    world = with_quirks("late", "backlog")
    delays = changes(world, "stamp")
    seconds = np.array([each.stamp for each in PLAIN.ranges[: len(delays)]]) - START_TIME
    assert 0.2 <= world.quirks.latency <= 0.4 and not changes(world, "distance").any()
    np.testing.assert_allclose(delays, world.quirks.latency + 2 * seconds / 300, atol=1e-5)
    assert all(0 <= tick.odometry.stamp - each.stamp < 0.1001 for tick in world.drive(3) for each in tick.ranges)


def test_a_batch_has_the_stamp_of_the_next_whole_second():
    stamps = [each.stamp for each in with_quirks("bursts").log().ranges]
    assert stamps == np.ceil([each.stamp for each in PLAIN.ranges[: len(stamps)]]).tolist() and len(stamps) > 100


def test_a_lever_moves_the_tag_and_is_not_told():
    world = with_quirks("lever")
    tag = complex(*(world.flaw_parameters()[f"sensor.{axis}"] for axis in "xy"))
    assert 0.3 <= abs(tag) <= 0.5 and not world.tag_parameters()
    np.testing.assert_allclose(changes(world, "distance"), abs(seen_from(tag)) - abs(seen_from(0)), atol=1e-9)


def test_an_antenna_has_two_lobes():
    world = with_quirks("antenna")
    expected = 0.15 * np.cos(2 * np.angle(seen_from(0)) - np.angle(world.quirks.lobe))
    np.testing.assert_allclose(changes(world, "distance"), expected, atol=0.005)


def test_each_of_two_tags_has_its_place_and_its_offset():
    world = with_quirks("tag_delays")
    told, names = world.tag_parameters(), [each.tag for each in world.log().ranges]
    sides = np.array([told["tags.y"][told["tags.ids"].index(name)] for name in names])
    expected = abs(seen_from(1j * sides)) - abs(seen_from(0)) - [world.quirks.tag_offsets[name] for name in names]
    assert set(names) == {"left", "right"} and np.ptp(list(world.quirks.tag_offsets.values())) >= 0.2
    np.testing.assert_allclose(changes(world, "distance"), expected, atol=1e-9)


def test_a_patchy_error_is_smooth_and_belongs_to_the_place_and_the_beacon():
    quirks, places = with_quirks("patchy").quirks, np.random.default_rng(0).uniform(0, 300, (2000, 2))
    here, near, other = (
        np.array([quirks.excess(beacon, "", place + step, 0.0) for place in places])
        for beacon, step in ((0, 0.0), (0, 0.1), (1, 0.0))
    )
    assert here.std() == pytest.approx(0.15, rel=0.15)
    assert np.corrcoef(here, near)[0, 1] > 0.98 and abs(np.corrcoef(here, other)[0, 1]) < 0.2


def test_a_smoothing_driver_averages_each_beacon_apart():
    ours, plain = (
        [r.distance for r in log.ranges if r.beacon_id == "2"] for log in (with_quirks("smoothed").log(), PLAIN)
    )
    np.testing.assert_allclose(np.diff(ours), np.subtract(plain[1:], ours[:-1]) / 8)


def test_exact_odometry_has_a_fiftieth_of_the_noise_and_the_same_ranges():
    world = with_quirks("exact")
    assert world.log().odometry[-1].pose[2] == pytest.approx(PLAIN.odometry[-1].pose[2] / 50)
    assert not changes(world, "distance").any()


def test_a_gyro_s_bias_wanders_about_zero_and_turns_the_odometry():
    world = with_quirks("wander")
    biases = np.array(list(islice(world.quirks.gyro_biases(100.0, np.random.default_rng(0)), 10_000)))
    assert biases.std() == pytest.approx(0.004, rel=0.1)
    assert np.corrcoef(biases[1:], biases[:-1])[0, 1] == pytest.approx(np.exp(-1), abs=0.06)
    assert world.log().odometry[-1].pose[2] != PLAIN.odometry[-1].pose[2]


def test_the_command_writes_a_log_with_every_quirk_and_prints_its_true_settings(tmp_path, capsys):
    assert main(["simulate", "--world", "hall", "--poses", "5", "--flaws", *QUIRKS, "--out", str(tmp_path)]) == 0
    words = shlex.split(capsys.readouterr().out)
    settings, world = Settings().with_values(dict(w.split("=") for w in words if "=" in w)), with_quirks(*QUIRKS)
    assert settings.range.time_offset == pytest.approx(-world.quirks.latency, abs=1e-3)
    assert settings.tags.y == pytest.approx([y for _, y, _ in world.tag_places.values()], abs=1e-3)
    assert {reading.tag for reading in read_log(tmp_path).ranges} == set(settings.tags.ids)

import shlex
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from nfisam_ros.cli.main import main
from nfisam_ros.evaluation.flaws import FLAWS, STEADY_FLAWS
from nfisam_ros.evaluation.simulator import WORLDS, World
from nfisam_ros.graph import se2
from nfisam_ros.io.logs import read_log
from nfisam_ros.settings import Settings

EXACT = dict.fromkeys(["forward_sigma", "sideways_sigma", "yaw_sigma", "range_sigma"], 1e-6)


def ticks_of(world):
    return list(world.drive(world.pose_count - 1))


def excesses(world, ticks):
    """Each reading, with its offset added, less the distance from the tag to its beacon."""
    attitudes = Rotation.from_euler("ZYX", [(tick.truth[2], *tick.odometry.tilt[::-1]) for tick in ticks])
    tags = attitudes.apply(world.tag) + np.array([(*tick.truth[:2], tick.height) for tick in ticks])
    ranges, stamps = [each for tick in ticks for each in tick.ranges], [tick.odometry.stamp for tick in ticks]
    places = np.column_stack([np.interp([each.stamp for each in ranges], stamps, axis) for axis in tags.T])
    which = [int(each.beacon_id) for each in ranges]
    beacons = np.column_stack([list(world.beacon_positions.values()), world.beacon_heights])[which]
    return [each.distance for each in ranges] + world.errors.offsets[which] - np.linalg.norm(beacons - places, axis=1)


@pytest.mark.released_seed
def test_a_seed_gives_the_released_readings():
    log = World(poses=3, outliers=0.2, seed=7).log()
    assert [*log.odometry[-1].pose, log.ranges[-1].distance] == pytest.approx(
        [40.022302, 0.665747, 0.021959, 61.935335], abs=1e-6
    )


def test_odometry_is_scaled_and_pulled_and_drifts_while_the_robot_stands():
    world = replace(WORLDS["hall"], flaws=("wheels", "gyro"), poses=12, stop_every=10, **EXACT)
    errors, poses = world.errors, np.array([tick.odometry.pose for tick in ticks_of(world)])
    steps = se2.between(poses[:-1], poses[1:])
    metres, seconds, standing = steps[:, 0].sum(), len(steps) / world.odometry_rate, steps[:, 0] == 0
    assert 0.03 <= abs(errors.scale - 1) <= 0.06
    assert errors.scale * metres == pytest.approx(11, abs=1e-4)
    assert poses[-1, 2] == pytest.approx(errors.turn_per_metre * metres + errors.turn_per_second * seconds, abs=1e-4)
    assert 0.003 <= abs(errors.turn_per_second) <= 0.006
    assert steps[standing, 2].sum() == pytest.approx(errors.turn_per_second * world.stop_seconds)


@pytest.mark.parametrize(("site", "flaws"), [("hall", ("delays", "heights", "walls")), ("flight", ("delays",))])
def test_ranges_run_from_the_turned_tag_and_hold_their_offsets_and_detours(site, flaws):
    world = replace(WORLDS[site], flaws=flaws, poses=40, **EXACT)
    ticks = ticks_of(world)
    assert np.ptp(world.errors.offsets) > 0.3 and np.ptp(world.beacon_heights) > 1
    np.testing.assert_allclose(excesses(world, ticks), [each for tick in ticks for each in tick.detours], atol=1e-5)


def test_a_shadow_belongs_to_a_stretch_of_floor():
    errors = replace(WORLDS["hall"], flaws=("walls",)).errors
    detours = np.array([errors.detour(0, np.array([x, 0.0])) for x in np.arange(-2000, 2000, 0.5)])
    assert np.mean(detours > 0) == pytest.approx(0.2, abs=0.04)
    assert 0.5 <= detours[detours > 0].min() < detours.max() <= 3
    assert np.diff(np.flatnonzero(np.diff(detours))).min() == 8


def test_a_noisy_slippery_flight_has_the_stated_noise():
    world = replace(WORLDS["flight"], flaws=("noisy", "slippery"))
    ticks = ticks_of(world)
    assert list(world.parameters().values()) == pytest.approx([0.64, 0.1, 0.025, 0.1])
    assert excesses(world, ticks).std() == pytest.approx(0.64, rel=0.05)
    true, read = np.array([(tick.height, tick.odometry.height) for tick in ticks]).T
    assert (true.min(), true.max()) == pytest.approx((0, 3), abs=0.01)
    metres = world.poses - 1 + np.abs(np.diff(true)).sum()
    assert np.sqrt(np.square(np.diff(read - true)).sum() / metres) == pytest.approx(0.1, rel=0.05)


def test_a_flaw_is_the_same_in_any_mix():
    alone, mixed = (replace(WORLDS["hall"], flaws=flaws).errors for flaws in (("delays",), tuple(FLAWS)))
    np.testing.assert_array_equal(alone.offsets, mixed.offsets)
    assert (alone.scale, alone.turn_per_second, alone.heights.any()) == (1, 0, False)


@pytest.mark.parametrize("site", ["hall", "flight", "harbour", "plant"])
def test_the_command_writes_a_flawed_log_and_prints_its_true_settings(tmp_path, capsys, site):
    assert main(["simulate", "--world", site, "--poses", "5", "--flaws", *STEADY_FLAWS, "--out", str(tmp_path)]) == 0
    words = shlex.split(capsys.readouterr().out)
    settings = Settings().with_values(dict(word.split("=") for word in words if "=" in word))
    world = replace(WORLDS[site], flaws=tuple(STEADY_FLAWS))
    assert settings.beacons.offsets == pytest.approx(world.errors.offsets, abs=1e-3)
    assert settings.odometry.scale == pytest.approx(world.errors.scale, abs=1e-3)
    assert (settings.sensor.x, settings.sensor.y, settings.sensor.z) == world.tag
    assert {reading.beacon_id for reading in read_log(tmp_path).ranges} <= set(settings.beacons.ids)


@pytest.mark.parametrize("options", [["--flaws", "gyro"], ["--world", "flight"], ["--tag-x", "1"]])
def test_a_graph_cannot_have_flaws(tmp_path, capsys, options):
    assert main(["simulate", *options, "--out", str(tmp_path / "g.fg")]) == 2
    assert "need a log" in capsys.readouterr().err


def test_a_flights_files_keep_its_heights_and_attitudes(tmp_path):
    assert main(["simulate", "--world", "flight", "--poses", "10", "--out", str(tmp_path)]) == 0
    read, made = read_log(tmp_path), replace(WORLDS["flight"], poses=10).log()
    np.testing.assert_allclose(*([(r.height, *r.tilt) for r in log.odometry] for log in (read, made)), atol=1e-6)
    np.testing.assert_allclose(read.truth[:, 3], made.truth[:, 3], atol=1e-6)
    np.testing.assert_allclose([place[2] for place in read.beacons.values()], WORLDS["flight"].beacon_heights)

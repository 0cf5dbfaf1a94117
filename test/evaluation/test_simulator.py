from dataclasses import replace
from itertools import islice, pairwise

import numpy as np
import pytest
from scipy.stats import kstest

from nfisam_ros.cli.main import main
from nfisam_ros.errors import InputError
from nfisam_ros.evaluation.simulator import SITES, WORLDS, World, plant, tunnel
from nfisam_ros.graph.factors import RelativePose
from nfisam_ros.graph.ranges import Range
from nfisam_ros.io.graphs import read_graph
from nfisam_ros.io.logs import read_log


def of_kind(graph, kind):
    return [factor for factor in graph.factors if isinstance(factor, kind)]


def as_samples(graph):
    return {name: value[None] for name, value in graph.truth.items()}


def positions(graph):
    return np.array([graph.truth[pose][:2] for pose in graph.poses])


def test_the_default_world_is_the_published_one():
    graph = World().graph()
    lanes = [[(x, y) for x in (0, 20, 40, 60)[:: -1 if y % 40 else 1]] for y in (0, 20, 40, 60)]
    np.testing.assert_allclose(positions(graph), np.vstack(lanes), atol=1e-9)
    np.testing.assert_allclose(of_kind(graph, RelativePose)[0].covariance, np.diag([0.04, 0.0016, 0.0004]))
    assert {factor.sigma for factor in of_kind(graph, Range)} == {2.0}
    assert len(graph.variables) == 16 + 3


@pytest.mark.parametrize("open_loop", [False, True])
def test_noise_follows_the_factors_models(open_loop):
    # With this much yaw noise over a long step, noise applied on the wrong side of the motion would show.
    graph = World(path="random", poses=1500, ambiguous=0, yaw_sigma=0.3, open_loop=open_loop).graph()
    truth = as_samples(graph)
    motions = np.vstack([factor.residual(truth) @ factor.whitening.T for factor in of_kind(graph, RelativePose)])
    ranges = [factor.excess(truth).item() / factor.sigma for factor in of_kind(graph, Range)]
    assert all(kstest(column, "norm").pvalue > 0.001 for column in (*motions.T, ranges))


def test_shares_of_ambiguous_ranges_and_outliers():
    graph = World(poses=2000, range_sigma=0.01, outliers=0.2).graph()
    ambiguous = [factor for factor in of_kind(graph, Range) if len(factor.targets) > 1]
    plain = [factor for factor in of_kind(graph, Range) if len(factor.targets) == 1]
    truth = as_samples(graph)
    assert len(ambiguous) / 2000 == pytest.approx(0.4, abs=0.04)
    assert np.mean([abs(factor.excess(truth).item()) > 0.05 for factor in plain]) == pytest.approx(0.2, abs=0.04)
    sources = [np.abs(factor.excess(truth)).argmin() for factor in ambiguous]
    np.testing.assert_allclose(np.bincount(sources) / len(sources), 1 / 3, atol=0.06)


@pytest.mark.parametrize("path", ["lawnmower", "random", "plaza", "corridor", "circuit"])
def test_routes_go_on_in_equal_steps_within_the_grid(path):
    places = positions(World(path=path, columns=9, rows=6, step=2, poses=300).graph())
    np.testing.assert_allclose(np.hypot(*np.diff(places, axis=0).T), 2)
    assert (np.ptp(places, axis=0) <= np.array([16, 10]) + 1e-6).all()
    assert (np.ptp(places, axis=0) > [12, 7]).all()


def test_only_beacons_within_reach_answer():
    graph = replace(WORLDS["warehouse"], poses=200, reach=15).graph()
    truth = as_samples(graph)
    assert 14 < max(factor.distance - factor.excess(truth).item() for factor in of_kind(graph, Range)) <= 15


def test_a_log_has_ranges_at_their_own_stamps_and_the_stated_noise():
    world = World(step=2, speed=2, poses=300, ambiguous=0, range_sigma=0.01, range_rate=7, sideways_sigma=0.2)
    log = world.log()
    places = np.array([[np.interp(r.stamp, log.truth[:, 0], axis) for axis in log.truth.T[1:]] for r in log.ranges])
    spans = np.hypot(*(places - [log.beacons[r.beacon_id] for r in log.ranges]).T)
    assert np.std(spans - [r.distance for r in log.ranges]) == pytest.approx(0.01, rel=0.1)
    true_steps = np.hypot(*np.diff(log.truth[:, 1:], axis=0).T)
    poses = np.array([reading.pose for reading in log.odometry])
    forward = (np.diff(poses[:, 0] + 1j * poses[:, 1]) * np.exp(-1j * poses[:-1, 2])).real
    per_root_metre = np.sqrt(np.square(forward - true_steps).sum() / true_steps.sum())
    assert per_root_metre == pytest.approx(world.parameters()["odometry.translation_noise"], rel=0.1)


def test_the_stream_outlasts_the_route_and_stands_still_when_told():
    ticks = list(islice(World(step=1, stop_every=50, stop_seconds=30).drive(), 2000))
    still = [(a.odometry.pose == b.odometry.pose).all() for a, b in pairwise(ticks)]
    assert len(ticks) == 2000
    assert 600 <= sum(still) <= 900


def test_a_seed_fixes_the_world_and_noise_settings_leave_its_layout():
    first, again, noisier, other = (
        World(path="random", **values).graph() for values in ({}, {}, {"range_sigma": 5}, {"seed": 1})
    )
    assert [f.distance for f in of_kind(first, Range)] == [f.distance for f in of_kind(again, Range)]
    np.testing.assert_allclose(positions(first), positions(noisier), atol=1e-9)
    assert not np.allclose(first.truth["L0"], other.truth["L0"])


@pytest.mark.parametrize("values", [{"ambiguous": 1.5}, {"step": float("nan")}, {"beacons": 0}, {"path": "spiral"}])
def test_bad_settings_are_named(values):
    with pytest.raises(InputError, match=next(iter(values))):
        World(**values)


@pytest.mark.parametrize(("size", "beacons", "poses"), [(1, 48, 601), (2, 96, 1241)])
def test_a_plant_is_driven_aisle_by_aisle_and_home_with_few_beacons_in_reach(size, beacons, poses):
    world = plant(size)
    graph, places = world.graph(), np.array(list(world.beacon_positions.values()))
    assert (len(graph.poses), len(graph.variables)) == (poses, poses + beacons)
    np.testing.assert_allclose(positions(graph)[[60, 70, 130, -1]], [[120, 0], [120, 20], [0, 20], [0, 0]], atol=1e-6)
    nominal = [(x, 20 * row - 6) for row in range(8 * size) for x in range(0, 121, 24)]
    assert 1.5 < np.abs(places - nominal).max() <= 2
    in_reach = (np.linalg.norm(positions(graph)[:, None] - places, axis=2) <= world.reach).sum(1)
    assert in_reach.min() >= 2 and in_reach.max() <= 6


def test_a_tunnels_graph_cannot_tell_left_from_right():
    graph = tunnel().graph()
    places = np.array(list(tunnel().beacon_positions.values()))
    assert len(graph.poses) == 400
    np.testing.assert_allclose(np.diff(places[:, 0]), np.full(19, 30), atol=0.1)
    assert set(np.floor(places[:, 1])) == {-3, 2}
    truth = as_samples(graph)
    mirrored = {name: values * [1, -1, -1][: values.shape[1]] for name, values in truth.items()}
    for factor in graph.factors:
        assert factor.log_density(mirrored) == pytest.approx(factor.log_density(truth))


def test_a_tunnels_log_stays_between_the_walls_and_comes_back():
    world = tunnel(0.1, for_log=True)
    truth = world.log().truth
    assert truth[:, 1].max() == pytest.approx(58.5)
    assert np.abs([truth[-1, 1], *truth[:, 2]]).max() < 1e-6
    assert list(world.parameters().values()) == pytest.approx([0.1, 0.02, 0.005])


@pytest.mark.parametrize(("site", "largest"), [("plant", 20), ("tunnel", 50)])
def test_sites_grow_to_the_limit_of_beacons(site, largest):
    assert len(SITES[site](largest).beacon_positions) > 950
    for size in (0, largest + 1, float("nan")):
        with pytest.raises(InputError, match="size"):
            SITES[site](size)


@pytest.mark.parametrize(("site", "size", "beacons"), [("plant", "0.5", 24), ("tunnel", "0.2", 4)])
def test_the_command_writes_a_site_as_a_graph_and_as_a_log(tmp_path, site, size, beacons):
    for out in ("site.fg", "log"):
        assert main(["simulate", "--world", site, "--size", size, "--out", str(tmp_path / out)]) == 0
    graph = read_graph(tmp_path / "site.fg")
    assert len(graph.variables) - len(graph.poses) == beacons
    assert len({reading.beacon_id for reading in read_log(tmp_path / "log").ranges}) == beacons


def test_only_a_site_takes_a_size(tmp_path, capsys):
    assert main(["simulate", "--size", "2", "--out", str(tmp_path / "g.fg")]) == 2
    assert "plant or tunnel" in capsys.readouterr().err

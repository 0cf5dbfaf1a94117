from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from nfisam_ros import Beacon, Pose, Prior, Range, RelativePose, Scalar, Settings
from nfisam_ros.evaluation.metrics import rmse
from nfisam_ros.evaluation.simulator import WORLDS, World, plant, tunnel
from nfisam_ros.graph import se2
from nfisam_ros.graph.mounting import HalfNormalPrior, Mounting
from nfisam_ros.graph.variables import SquaredHeight
from nfisam_ros.io.graphs import write_graph

compare = pytest.importorskip("compare")
certifiable = pytest.importorskip("certifiable")
exact = pytest.importorskip("exact")
recordings = pytest.importorskip("recordings")
gaussian_root = pytest.importorskip("gaussian_root")
peer = pytest.importorskip("peer")
watch = pytest.importorskip("watch")
sweep = pytest.importorskip("sweep")
drives = pytest.importorskip("drives")
drive_oracle = pytest.importorskip("drive_oracle")
untuned = pytest.importorskip("untuned")
honesty = pytest.importorskip("honesty")
waking = pytest.importorskip("waking")


def test_compare_gives_a_verdict_on_each_target(tmp_path, capsys):
    graph = replace(WORLDS["corridor"], columns=8, rows=8, margin=5, clearance=3, ranges_per_pose=3).graph()
    write_graph(graph, tmp_path / "corridor.fg")
    graph.truth["L0"] = graph.truth["L0"] + 50
    write_graph(graph, tmp_path / "warehouse_with_a_wrong_truth.fg")
    compare.main([str(tmp_path), "--parts", "large"])
    rows = [line.split(" | ") for line in capsys.readouterr().out.splitlines() if line.startswith("|")]
    measured = {figure: value for _, figure, _, value, _ in rows}
    assert measured["mirror weights before the turn"].endswith(", met")
    assert measured["beacons that ever lost the true mode"] == "1, MISSED"


def test_plants_and_tunnels_get_their_own_rows(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(compare, "LARGE_PLANT_BEACONS", 4)
    write_graph(replace(plant(), poses=3).graph(), tmp_path / "plant_small.fg")
    write_graph(replace(plant(), poses=3, reach=40).graph(), tmp_path / "plant_large.fg")
    write_graph(tunnel(0.02).graph(), tmp_path / "tunnel.fg")
    compare.main([str(tmp_path), "--parts", "large"])
    rows = [line[2:].split(" | ") for line in capsys.readouterr().out.splitlines() if line.startswith("|")]
    targets, time = {(case, figure): target for case, figure, target, *_ in rows}, "time over iSAM2's, step 5"
    assert [targets[case, time] for case in ("plant_small", "plant_large", "tunnel")] == ["≤ 8", "", "≤ 15"]
    assert targets["plant_large", "time a pose over that at size 1"] == "≤ 2"
    assert targets["plant_small", "beacons that ever lost the true mode"] == "≤ 0"
    assert targets["tunnel", "each side's weight"] == "0.4 to 0.6"


def test_a_mode_is_lost_by_a_wrong_side_and_not_by_a_swing_of_the_whole_site():
    graph, swing = replace(plant(), poses=100).graph(), np.array([5, -9, 0.3])
    samples = {
        name: np.tile((se2.compose if len(value) == 3 else se2.to_world)(swing, value), (1000, 1))
        for name, value in graph.truth.items()
    }
    samples["L1"] = np.tile(se2.to_world(swing, graph.truth["L1"] * [1, -1]), (1000, 1))
    watcher = watch.Watch(graph, 5)
    for index in range(20):
        watcher(SimpleNamespace(index=index, posterior=SimpleNamespace(recent=samples)))
    assert watcher.lost == {"L1"}


@pytest.mark.parametrize("outliers", [0, 0.01], ids=["lean loop", "max-mixtures"])
def test_blind_isam2_solves_an_easy_graph(outliers):
    graph = World(poses=60, range_sigma=0.3, ambiguous=0, ranges_per_pose=3, margin=0, outliers=outliers).graph()
    assert any(peer.blind_isam2(graph, 1, seed).error < 0.5 for seed in range(60))


def test_brute_force_has_the_closed_form_of_a_loop_and_both_mirror_images():
    sampler, noise = exact.BruteForce(4000, 0), np.diag([1.0, 1.0, 1e-8])
    first, second, beacon = Pose("X0"), Pose("X1"), Beacon("L0")
    sampler.add([Prior(first, [0, 0, 0], noise), RelativePose(first, second, [4, 0, 0], noise)])
    sampler.add([Prior(second, [7, 0, 0], noise)])
    along = np.array([sampler.values[pose][:, 0] for pose in (first, second)])
    np.testing.assert_allclose(along.mean(1), [1, 6], atol=0.06)
    np.testing.assert_allclose(np.cov(along), np.array([[2, 1], [1, 2]]) / 3, atol=0.06)

    sampler, noise = exact.BruteForce(4000, 0), 1e-8 * np.eye(3)
    sampler.add([Prior(first, [0, 0, 0], noise), Range(first, beacon, 5, 0.1)])
    sampler.add([RelativePose(first, second, [6, 0, 0], noise), Range(second, beacon, 5, 0.1)])
    assert np.mean(sampler.values[beacon][:, 1] > 0) == pytest.approx(0.5, abs=0.04)
    np.testing.assert_allclose(
        np.abs(sampler.values[beacon]).std(0), 0.1 / np.sqrt(2) / np.array([0.6, 0.8]), rtol=0.06
    )


def test_brute_force_weighs_an_offset_by_the_size_of_its_ring():
    """A ring's mass is in proportion to 3 + offset whatever its height, which moves the offset's mean to 0.5² / 3."""
    sampler, pose, beacon = exact.BruteForce(10_000, 0), Pose("X0"), Beacon("L0")
    height, offset = HalfNormalPrior(SquaredHeight("h"), [0], [[1]]), Prior(Scalar("offset"), [0], [[0.25]])
    ring = Range(pose, beacon, 3, 0.1, mountings=[Mounting(height.variable, offset.variable)])
    sampler.add([Prior(pose, [0, 0, 0], 1e-8 * np.eye(3)), height, offset, ring])
    assert sampler.values["offset"].mean() == pytest.approx(0.25 / 3, abs=0.03)
    assert sampler.values["h"].mean() == pytest.approx(np.sqrt(2 / np.pi) * 11 / 12, abs=0.05)
    assert ring.excess(sampler.values).std() == pytest.approx(0.1, rel=0.05)


def test_only_steps_with_a_gaussian_root_are_scored_and_each_kind_of_beacon_apart():
    graph = gaussian_root.SCENES["level"].graph(0)
    steps = gaussian_root.solver_steps(graph, Settings())
    assert list(steps) == list(range(8, 33, 4))
    clouds, joint = steps[20]
    one_sided = {20: gaussian_root.Drawn({**clouds, "L1": np.tile(graph.truth["L1"], (1000, 1))}, joint)}
    scores = gaussian_root.scores(graph, one_sided, steps)
    assert max(scores["MMD of mirror images and arcs"]) > 0.3
    assert max(scores["MMD of points"] + scores["MMD of rings"]) < 0.1


def test_the_patient_peer_gets_through_a_long_tunnel():
    assert peer.patient_isam2(tunnel(4).graph(), 5).error < 0.02 * 2400


def test_compare_makes_and_keeps_an_exact_posterior_and_scores_both_presets_by_it(tmp_path, capsys):
    write_graph(World(poses=2, beacons=1).graph(), tmp_path / "small.fg")
    compare.main([str(tmp_path), "--parts", "exact", "paper", "--cache", str(tmp_path / "exact")])
    out, err = capsys.readouterr()
    verdicts = [line.split(" | ")[3] for line in out.splitlines() if "marginal_mmd" in line]
    assert len(verdicts) == 2 and all(verdict.endswith(", met") for verdict in verdicts)
    assert err.count("sampling the exact posterior") == len(list((tmp_path / "exact").iterdir())) == 1


def test_the_certifiable_solver_finds_the_optimum_of_a_corridor():
    graph = replace(WORLDS["corridor"], columns=15, rows=15, margin=5, clearance=3, ranges_per_pose=3).graph()
    if not hasattr(certifiable.gtsam, "RiemannianStaircaseOptimizer"):
        pytest.skip("GTSAM is older than 4.3")
    assert certifiable.certify(graph)[0] == pytest.approx(rmse(certifiable.oracle(graph), graph.truth), rel=0.01)


def test_a_spoiled_recording_is_spoiled_as_it_says():
    log = recordings.plaza_log(2)
    extras = np.subtract(*([each.distance for each in one.ranges] for one in (recordings.with_long_ranges(log), log)))
    assert np.mean(extras > 0) == pytest.approx(0.1, abs=0.02) and extras[extras > 0].min() >= 5
    assert recordings.with_reset(log).odometry[len(log.odometry) // 2].pose == pytest.approx([0, 0, 0])


def test_a_sweep_resumes_with_only_the_missing_trials(tmp_path):
    arguments = ["--quick", "--poses", "3", "--sweeps", "range_sigma", "--out", str(tmp_path)]
    sweep.main(arguments)
    lost, *kept = sorted((tmp_path / "trials").iterdir())
    before = [path.read_text() for path in kept]
    lost.unlink()
    sweep.main(arguments)
    assert lost.exists()
    assert [path.read_text() for path in kept] == before
    assert len((tmp_path / "sweep.csv").read_text().splitlines()) == 1 + 2 * 2
    assert (tmp_path / "sweep.png").exists()


def untuned_rows(capsys, monkeypatch, *arguments):
    monkeypatch.setitem(untuned.SITES, "hall", replace(WORLDS["hall"], poses=30))
    untuned.main([*arguments, "--set", "solver.particles=300"])
    return [line[2:-2].split(" | ") for line in capsys.readouterr().out.splitlines() if line.startswith("|")]


def test_untuned_gives_a_verdict_on_each_target(capsys, monkeypatch):
    monkeypatch.setitem(untuned.ERROR_OVER_ORACLE, "hall", 0.1)
    *_, (case, best, error, overconfidence, _, missing, _, cost) = untuned_rows(
        capsys, monkeypatch, "hall+gyro", "--seeds", "0"
    )
    assert case == "hall+gyro"
    assert 0.005 < float(best) < WORLDS["hall"].range_sigma
    assert error.endswith("≤ 0.1 MISSED") and overconfidence.endswith("≤ 4 met") and missing == "0; ≤ 0 met"
    assert "≤ 3" in cost


def test_untuned_scores_every_beacon_and_last_pose_in_both_frames(capsys, monkeypatch):
    rows = untuned_rows(capsys, monkeypatch, "--calibration", "2")
    assert [row[:2] for row in rows[2:4]] == [[str(seed), untuned.random_hall(seed)] for seed in (0, 1)]
    counts = [[frame, *each] for frame in untuned.FRAMES for each in (["beacons", "12"], ["last pose", "2"])]
    assert [row[:3] for row in rows[-4:]] == counts


@pytest.mark.parametrize("case", ["barn", "hall+rust"])
def test_untuned_names_an_unknown_site_or_flaw(capsys, case):
    with pytest.raises(SystemExit, match="2"):
        untuned.main([case])
    assert case[-4:] in capsys.readouterr().err


def test_the_oracle_finds_the_truth_from_exact_ranges_whatever_the_flaws():
    flaws = "wheels", "gyro", "delays", "walls"
    quiet = dict.fromkeys(["forward_sigma", "sideways_sigma", "yaw_sigma", "range_sigma"], 1e-4)
    drive = drives.Drive(replace(WORLDS["flight"], flaws=flaws, poses=45, **quiet))
    assert 0 < drive.path_error(drive.stamps, drive_oracle.oracle_path(drive)) < 1e-3


def test_a_paths_error_ignores_a_turn_and_a_shift_but_not_a_mirror_or_a_wrong_height():
    drive = drives.Drive(replace(WORLDS["flight"], poses=30))
    moved = np.column_stack([se2.compose(np.array([3, -2, 1.0]), drive.truth[:, :3]), drive.truth[:, 3] + 5])
    assert drive.path_error(drive.stamps, moved) < 1e-9
    assert drive.path_error(drive.stamps, drive.truth * [1, -1, -1, 1]) > 1
    assert drive.path_error(drive.stamps, drive.truth * [1, 1, 1, 0]) == pytest.approx(drive.truth[:, 3].std())


def test_honesty_is_the_error_over_the_spread_whatever_the_frame():
    rng, track = np.random.default_rng(0), np.column_stack([range(200), np.linspace(0, 50, 200), np.zeros(200)])
    means = track[:, 1:] + 0.3 * (-1) ** np.arange(200)[:, None] * [0, 1]
    clouds = {f"X{at}": rng.normal(mean, 0.1 / np.sqrt(2), (300, 2)) for at, mean in enumerate(means)}
    clouds["La"] = rng.normal([25, 7], 0.5 / np.sqrt(2), (300, 2))
    moved = {name: se2.to_world(np.array([3, -2, 1.0]), cloud) for name, cloud in clouds.items()}
    scores = honesty.Honesty(moved, {f"X{at}": at for at in range(200)}, track)
    assert scores.of_path() == pytest.approx(3, rel=0.05)
    assert scores.of_beacons({"a": np.array([25, 5.0]), "unheard": np.zeros(2)}) == pytest.approx(4, rel=0.2)


def test_a_waking_robot_is_found_in_a_true_map_and_sure_and_wrong_in_a_shifted_one():
    drive = drives.Drive(replace(WORLDS["hall"], poses=4))
    values = drive.world.flaw_parameters() | drive.world.parameters() | drive.survey | {"start.pose": [0, 0, 0]}
    settings = Settings().with_values(values | {"solver.particles": 300})
    right, shifted = (waking.wake_up(drive.ticks[:30], settings, np.array([x, 0, 0.0])) for x in (0, 5))
    assert right.sure_and_wrong == right.blamed == 0 and right.found_after < 2
    assert shifted.found_after == pytest.approx(3) and shifted.sure_and_wrong > 1

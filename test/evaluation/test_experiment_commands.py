import json
import shutil

import numpy as np
import pytest
from PIL import Image

from nfisam_ros.cli.main import main
from nfisam_ros.evaluation.simulator import World
from nfisam_ros.io.inputs import read_input
from nfisam_ros.io.parameter_files import read_parameter_file
from nfisam_ros.io.results import read_samples, step_files, write_samples
from nfisam_ros.settings import Settings

pytest.importorskip("dynesty")
pytest.importorskip("gtsam")


def nfisam(*words):
    return main([str(word) for word in words])


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")
    world, each_step = folder / "world.fg", ["--step", 1, "--save-steps"]
    assert nfisam("simulate", "--out", world, "--poses", 8, "--ambiguous", 0.7) == 0
    assert nfisam("solve", world, "--out", folder / "ours", *each_step) == 0
    assert nfisam("reference", world, "--solver", "isam2", "--out", folder / "isam2", *each_step) == 0
    nested = ["--solver", "nested", "--poses", 2, "--live-points", 200]
    assert nfisam("reference", world, *nested, "--out", folder / "nested", *each_step) == 0
    return folder


def scores(capsys, *words):
    capsys.readouterr()
    assert nfisam("evaluate", *words) == 0
    return json.loads(capsys.readouterr().out)


def test_a_simulated_graph_survives_its_file(tmp_path):
    assert nfisam("simulate", "--out", tmp_path / "world.fg", "--outliers", 0.1, "--seed", 4) == 0
    read, made = read_input(tmp_path / "world.fg", Settings()), World(outliers=0.1, seed=4).graph()
    truth = {name: value[None] for name, value in made.truth.items()}
    np.testing.assert_allclose(*([f.log_density(truth) for f in graph.factors] for graph in (read, made)), rtol=1e-6)


@pytest.mark.parametrize("form", ["csv", "bag"])
def test_a_simulated_log_survives_its_files(tmp_path, form):
    assert nfisam("simulate", "--out", tmp_path / "log", "--format", form, "--poses", 3) == 0
    read, made = read_input(tmp_path / "log", Settings()), World(poses=3).log()
    assert [(r.beacon_id, r.candidate_ids) for r in read.ranges] == [
        (r.beacon_id, r.candidate_ids) for r in made.ranges
    ]
    np.testing.assert_allclose(*([r.distance for r in log.ranges] for log in (read, made)))
    np.testing.assert_allclose(*([r.pose for r in log.odometry] for log in (read, made)), atol=1e-9)


def test_evaluate_gives_errors_beliefs_and_times(runs, capsys):
    ours = scores(capsys, runs / "ours", "--truth", runs / "world.fg", "--reference", runs / "ours")
    report = json.loads((runs / "ours" / "report.json").read_text())
    assert ours["aligned_rmse"] == pytest.approx(report["aligned_rmse"], abs=1e-4)
    assert ours["aligned_rmse"] < ours["rmse"]
    assert (ours["reference"]["steps"], ours["reference"]["joint_mmd"]) == (8, 0)
    assert ours["associations"]["total_variation"] == 0
    assert ours["seconds_an_update"].keys() >= {"update", "sampling", "training", "posterior"}


def test_nested_sampling_agrees_with_the_solver_and_not_with_isam2(runs, capsys, tmp_path):
    steps = enumerate(map(read_samples, step_files(runs / "nested")))
    write_samples(tmp_path / "exact.npz", {f"{at}/{name}": v for at, step in steps for name, v in step.items()})
    ours = scores(capsys, runs / "ours", "--reference", runs / "nested")["reference"]
    assert ours["steps"] == 2
    assert ours["marginal_mmd"] < 0.05
    assert scores(capsys, runs / "ours", "--reference", tmp_path / "exact.npz")["reference"] == ours
    assert scores(capsys, runs / "isam2", "--reference", runs / "nested")["reference"]["marginal_mmd"] > 0.08


def test_calibrate_prints_a_parameter_file(tmp_path, capsys):
    assert nfisam("simulate", "--out", tmp_path / "log", "--range-sigma", 0.5, "--range-rate", 10) == 0
    capsys.readouterr()
    assert nfisam("calibrate", tmp_path / "log") == 0
    (tmp_path / "fit.yaml").write_text(capsys.readouterr().out)
    fit = Settings().with_values(read_parameter_file(tmp_path / "fit.yaml")).range
    assert (fit.scale, fit.sigma) == pytest.approx((1, 0.5), abs=0.03)


@pytest.mark.filterwarnings("error:Glyph")
@pytest.mark.parametrize("options", [[], ["--marginals"], ["--update", 6]])
def test_pictures_show_each_run_and_take_names_as_text(runs, tmp_path, options):
    odd = shutil.copytree(runs / "isam2", tmp_path / r"_$\frac$信标")
    out = tmp_path / "new" / "picture.png"
    assert nfisam("plot", runs / "ours", odd, "--truth", runs / "world.fg", "--out", out, *options) == 0
    red, _, blue = np.asarray(Image.open(out).convert("RGB"), int).transpose(2, 0, 1)
    assert min((red - blue > 100).sum(), (blue - red > 60).sum()) > 200


def test_an_animation_has_a_frame_a_step_up_to_a_limit(runs, tmp_path):
    assert nfisam("plot", runs / "ours", "--out", tmp_path / "run.gif", "--frames", 4) == 0
    with Image.open(tmp_path / "run.gif") as animation:
        assert animation.n_frames == 4


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("simulate --out bad.fg --ambiguous 2", "ambiguous"),
        ("simulate --out bad.fg --format bag", "folder"),
        ("reference absent.fg --solver isam2 --out bad", "absent.fg"),
        ("evaluate absent", "posterior.npz"),
        ("evaluate nested --reference isam2/posterior.npz", "same poses"),
        ("calibrate ours", "ranges.csv"),
        ("plot ours --out bad.bmp", ".png"),
        ("plot ours isam2 --out bad.gif", "one run"),
        ("plot ours --out bad.png --marginals L9", "L9"),
    ],
)
def test_bad_input_exits_with_its_cause(runs, capsys, monkeypatch, command, cause):
    monkeypatch.chdir(runs)
    assert nfisam(*command.split()) == 2
    assert cause in capsys.readouterr().err
    assert not list(runs.glob("bad*"))

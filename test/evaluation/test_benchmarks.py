from dataclasses import replace

import pytest

from nfisam_ros.evaluation.simulator import WORLDS
from nfisam_ros.io.graphs import write_graph

compare = pytest.importorskip("compare")
sweep = pytest.importorskip("sweep")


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

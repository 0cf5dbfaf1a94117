import numpy as np
import pytest
from flight_support import BEACONS, START, true_pose
from scipy.spatial.transform import Rotation

from nfisam_ros import Pose, RelativePose
from nfisam_ros.cli.main import main
from nfisam_ros.errors import InputError
from nfisam_ros.graph.odometry import Climb
from nfisam_ros.io.beacon_map import read_beacon_map
from nfisam_ros.io.graphs import read_graph
from nfisam_ros.io.results import read_run

VERTICES = (
    "VERTEX_SE3:QUAT 1 A0 0 0 0 0 0 0 1\nVERTEX_SE3:QUAT 2 A1 0 0 0 0 0 0 1\nVERTEX_XYZ L0 0 0 0\nVERTEX_XYZ L1 0 0 0\n"
)


def line(*parts):
    return " ".join(str(word) for part in parts for word in np.ravel(part)) + "\n"


def upper(*variances):
    return np.diag(variances)[np.triu_indices(len(variances))]


NOISE = upper(*[1e-4] * 3, *[1e-6] * 3)


def flown(robot="A", delay=0.0, count=60, has_prior=True):
    """Exact records of the flight, whose first pose is pitched."""
    poses = [true_pose(START + delay + at / 2) for at in range(count)]
    text = line("VERTEX_SE3:QUAT:PRIOR 1", f"{robot}0", poses[0][0], poses[0][1].as_quat(), NOISE) * has_prior
    for at, (position, turn) in enumerate(poses):
        text += line("VERTEX_SE3:QUAT", at + 1, f"{robot}{at}", position, turn.as_quat())
        for name, place in BEACONS.items():
            text += line("EDGE_RANGE 0", f"{robot}{at}", f"L{name}", np.linalg.norm(position - place), 1e-3)
        if at:
            before, back = poses[at - 1][0], poses[at - 1][1].inv()
            motion = back.apply(position - before), (back * turn).as_quat()
            text += line("EDGE_SE3:QUAT 0", f"{robot}{at - 1} {robot}{at}", *motion, NOISE)
    return text


@pytest.fixture
def write(tmp_path):
    def write(text):
        beacons = "".join(line("VERTEX_XYZ", f"L{name}", place) for name, place in BEACONS.items())
        (tmp_path / "g.pyfg").write_text(beacons + text)
        return tmp_path / "g.pyfg"

    return write


def test_exact_records_give_factors_that_the_truth_fits_exactly(write):
    between = np.linalg.norm(true_pose(START + 1)[0] - true_pose(START + 7.5)[0])
    text = flown(count=9) + flown("B", 7.0, 9) + line("EDGE_RANGE 0 A2 B1", between, 1e-3)
    graph = read_graph(write(text + line("VERTEX_XYZ:PRIOR 0 La", BEACONS["a"], upper(1, 2, 3))))
    truth = {name: value[None] for name, value in graph.truth.items()}
    wide = {f"height_L{name}" for name in "bcde"}
    for factor in graph.factors:
        misfit = factor.excess(truth) if hasattr(factor, "excess") else factor.residual(truth)
        assert np.abs(misfit).max() < 1e-9 or factor.variables[0] in wide
    assert not graph.gauge_priors
    for at, factors in enumerate(graph.steps()):
        climbs = [factor.second for factor in factors if isinstance(factor, Climb)]
        assert climbs in ([], [f"height_{graph.poses[at]}"])


def test_noise_is_turned_level_with_the_body(write):
    on_its_side = Rotation.from_euler("x", np.pi / 2).as_quat()
    graph = read_graph(write(VERTICES + line("EDGE_SE3:QUAT 0 A0 A1 0 0 0", on_its_side, upper(1, 2, 3, 4, 5, 6))))
    planar, vertical = (each for each in graph.factors if isinstance(each, RelativePose | Climb))
    assert planar.covariance == pytest.approx(np.diag([1, 3, 5])) and vertical.covariance[0, 0] == pytest.approx(2)
    assert graph.tilts[Pose("A1")] == pytest.approx((np.pi / 2, 0))


@pytest.mark.parametrize("has_prior", [True, False])
def test_a_flight_is_solved_in_space_and_says_what_it_assumes(write, tmp_path, capsys, has_prior):
    assert main(["solve", str(write(flown(has_prior=has_prior))), "--out", str(tmp_path)]) == 0
    run, printed = read_run(tmp_path), capsys.readouterr().err
    assert run.report["aligned_rmse"] < 0.03
    assert "roll and pitch follow its odometry" in printed and ("taken as level" in printed) != has_prior
    assert (run.samples["A9"].shape, run.samples["La"].shape) == ((1000, 3), (1000, 2))
    if has_prior:
        position, turn = true_pose(START + 4.5)
        row = np.loadtxt(tmp_path / "trajectory.tum")[9]
        assert row[1:4] == pytest.approx(position, abs=0.03)
        assert (turn.inv() * Rotation.from_quat(row[4:])).magnitude() < 0.01
        assert read_beacon_map(tmp_path / "beacon_map.csv", 0)["c"].height == pytest.approx(4.0, abs=0.05)


def test_two_robots_range_to_each_other(write, tmp_path):
    spans = [np.linalg.norm(true_pose(START + at / 2)[0] - true_pose(START + 7 + at / 2)[0]) for at in range(30)]
    text = "".join(line("EDGE_RANGE 0", f"A{at} B{at}", span, 1e-3) for at, span in enumerate(spans))
    assert main(["solve", str(write(text + flown(count=30) + flown("B", 7.0, 30))), "--out", str(tmp_path)]) == 0
    assert read_run(tmp_path).report["rmse"] < 0.05


def test_the_reference_solvers_refuse_a_3d_graph(write, tmp_path, capsys):
    assert main(["reference", str(write(flown(count=2))), "--solver", "nested", "--out", str(tmp_path)]) == 2
    assert "take only planar" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("record", "cause"),
    [
        ("VERTEX_XY L2 0 0", "planar record, and the graph is 3D"),
        ("VERTEX_SE3:QUAT 3 A2 0 0 0 0 0 0 0", "not a rotation"),
        (line("EDGE_SE3:QUAT 0 A0 A0 0 0 0 0 0 0 1", NOISE), "to itself"),
        (line("EDGE_SE3:QUAT 0 A0 A1 0 0 0 0 0 0 1", 0 * NOISE), "not positive definite"),
        ("EDGE_SE3:QUAT 0 A0 A1 0 0 0 0 0 0 1 1", "needs 21 numbers"),
        ("EDGE_RANGE 0 L0 L1 1 1", "only in a planar graph"),
        ("EDGE_SE3_XYZ 0 A0 L0 1 1 1 1 0 0 1 0 1", "only in a planar graph"),
    ],
)
def test_a_broken_record_names_its_line_and_cause(write, record, cause):
    with pytest.raises(InputError, match=f"line 10: .*{cause}"):
        read_graph(write(VERTICES + record))

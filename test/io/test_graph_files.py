import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nfisam_ros import Beacon, NullHypothesis, Pose, Prior, Range, RelativePose, RelativePosition
from nfisam_ros.errors import InputError
from nfisam_ros.inference import MAX_BEACONS
from nfisam_ros.io.graph_records import MAX_POSES
from nfisam_ros.io.graphs import Graph, read_graph, write_graph

BINARY = "Binary SE2R2RangeGaussianLikelihoodFactor"
FG = f"""Variable Pose SE2 X0 0 0 0.5
Variable Pose SE2 X1 1 0 0.5
Variable Landmark R2 L0 3 4
Variable Landmark R2 L1
Factor UnarySE2ApproximateGaussianPriorFactor X0 0 0 0.5 covariance 1 0 0 0 2 0 0 0 3
Factor SE2RelativeGaussianLikelihoodFactor X0 X1 1 2 0.1 covariance 1 0.5 0 0.5 2 0 0 0 3
Factor UnaryR2GaussianPriorFactor L0 1 2 precision 4 0 0 0.5
Factor R2RelativeGaussianLikelihoodFactor L0 L1 1 2 covariance 0.1 0 0 0.2
Factor SE2R2RangeGaussianLikelihoodFactor X0 L0 5 0.3
Factor R2RangeGaussianLikelihoodFactor L0 L1 6 0.4
Factor SE2SE2RangeGaussianLikelihoodFactor X0 X1 7 0.5
Factor AmbiguousDataAssociationFactor Observer X1 Observed L0 L1 Weights 0.25 0.75 {BINARY} Observation 8 Sigma 2
Factor BinaryFactorWithNullHypo Observer X0 Observed L0 Weights 0.75 0.25 {BINARY} Observation 9 \
  Sigma 0.5 NullSigmaScale 10
"""
PYFG = """VERTEX_SE2 10 A0 5 6 0.5
VERTEX_SE2 11 A1 6 6 0.5
VERTEX_XY L0 3 4
VERTEX_SE2:PRIOR 10 A0 5 6 0.5 4 0.1 0.2 5 0.3 6
VERTEX_XY:PRIOR 10 L0 3 4 2 0.5 3
EDGE_SE2 11 A0 A1 1 0 0.1 1 0 0 2 0 3
EDGE_SE2_XY 11 A1 L0 1 2 1 0 2
EDGE_RANGE 11 L0 A1 5 0.25
EDGE_RANGE 11 A0 A1 1 4
"""
X0, X1, L0, L1, A0, A1 = Pose("X0"), Pose("X1"), Beacon("L0"), Beacon("L1"), Pose("A0"), Pose("A1")
seeded = settings(derandomize=True, deadline=None, database=None, max_examples=200)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    folder = tmp_path_factory.mktemp("graphs")

    def read(content, suffix=".fg", encoding="utf-8"):
        (folder / f"g{suffix}").write_bytes(content.encode(encoding))
        return read_graph(folder / f"g{suffix}")

    return read


def described(factors):
    fields = "mean", "measured", "covariance", "distance", "weights", "noise"
    return [
        (type(f), f.variables, *(np.asarray(getattr(f, name)).tolist() for name in fields if hasattr(f, name)))
        for f in factors
    ]


def chain(robot, stamps):
    vertices = [f"VERTEX_SE2 {stamp} {robot}{at} 7 8 1" for at, stamp in enumerate(stamps)]
    edges = [f"EDGE_SE2 0 {robot}{at} {robot}{at + 1} 1 0 0 1 0 0 1 0 1" for at in range(len(stamps) - 1)]
    return "\n".join([*vertices, *edges, ""])


def test_every_fg_record(read):
    graph = read(FG)
    assert described(graph.factors) == described(
        [
            Prior(X0, [0, 0, 0.5], np.diag([1, 2, 3])),
            RelativePose(X0, X1, [1, 2, 0.1], [[1, 0.5, 0], [0.5, 2, 0], [0, 0, 3]]),
            Prior(L0, [1, 2], np.diag([0.25, 2])),
            RelativePosition(L0, L1, [1, 2], np.diag([0.1, 0.2])),
            Range(X0, L0, 5, 0.3),
            Range(L0, L1, 6, 0.4),
            Range(X0, X1, 7, 0.5),
            Range(X1, [L0, L1], 8, 2, weights=[0.25, 0.75]),
            Range(X0, L0, 9, 0.5, outliers=[NullHypothesis(0.25, 5.0)]),
        ]
    )
    assert {name: list(value) for name, value in graph.truth.items()} == {X0: [0, 0, 0.5], X1: [1, 0, 0.5], L0: [3, 4]}


def test_every_pyfg_record(read):
    graph = read(PYFG, ".pyfg")
    assert described(graph.factors) == described(
        [
            Prior(A0, [5, 6, 0.5], [[4, 0.1, 0.2], [0.1, 5, 0.3], [0.2, 0.3, 6]]),
            Prior(L0, [3, 4], [[2, 0.5], [0.5, 3]]),
            RelativePose(A0, A1, [1, 0, 0.1], np.diag([1, 2, 3])),
            RelativePosition(A1, L0, [1, 2], np.diag([1, 2])),
            Range(A1, L0, 5, 0.5),
            Range(A0, A1, 1, 2),
        ]
    )
    assert graph.stamps == {A0: 10, A1: 11} and not graph.gauge_priors


def test_a_written_graph_reads_back(read, tmp_path):
    graph = read(FG)
    write_graph(graph, tmp_path / "new" / "copy.fg")
    copy = read_graph(tmp_path / "new" / "copy.fg")
    assert described(copy.factors) == described(graph.factors) and copy.truth.keys() == graph.truth.keys()


def test_what_fg_cannot_hold_is_not_silently_lost(tmp_path):
    with pytest.raises(InputError, match="no record for this Range on X0, L0"):
        write_graph(Graph([Range(X0, L0, 1, 1, heights=2)]), tmp_path / "g.fg")


def test_a_graph_as_people_save_it(read):
    lines = FG.replace(".", ",").replace("Factor ", "factor\t").splitlines()
    saved = "Factor graph of run 3\r\n# made on Monday\r\n\r\n" + "  # a note\r\n".join([*lines[4:], *lines[:4]])
    assert described(read(saved, ".FG", "utf-16").factors) == described(read(FG).factors)


def test_a_step_holds_the_factors_whose_last_pose_it_brings(read):
    graph = read(FG)
    assert [[graph.factors.index(f) for f in step] for step in graph.steps(1)] == [[0, 2, 3, 4, 5, 8], [1, 6, 7]]
    assert [len(step) for step in graph.steps(5)] == [9]


@pytest.mark.parametrize(
    ("first", "second", "order"),
    [
        ([10, 12, 14], [11, 11.5, 15], "A0 B0 B1 A1 A2 B2"),
        ([0, 0, 0], [0, 0], "A0 B0 A1 B1 A2"),
        ([10, 0, 14], [11, 13], "A0 B0 A1 B1 A2"),
        ([0, 2, 4], [1, 3], "A0 B0 A1 B1 A2"),
        ([0, 2], [1, 3], "A0 B0 A1 B1"),
        ([10, 14, 12, 16], [13, 17], "A0 B0 A1 A2 A3 B1"),
    ],
)
def test_robots_are_interleaved_in_time(read, first, second, order):
    assert read(chain("B", second) + chain("A", first), ".pyfg").poses == order.split()


@pytest.mark.parametrize("stamps", [[0] * 12, [5] * 12, [0, 0, 100, 0, 102, 0, 0], [0, 0, 9]])
def test_missing_stamps_still_rise(read, stamps):
    graph = read("\n".join(reversed(chain("A", stamps).splitlines())), ".pyfg")
    assert graph.poses == [f"A{at}" for at in range(len(stamps))]
    assert (np.diff([graph.stamps[pose] for pose in graph.poses]) > 0).all()


def test_each_part_without_a_prior_starts_at_the_origin_and_not_at_its_truth(read):
    parts = chain("A", [2, 4]) + chain("B", [1, 3]) + chain("C", [5, 6]) + "EDGE_RANGE 4 A1 B1 1 1\n"
    graph = read(parts, ".pyfg")
    assert [(prior.variable, list(prior.mean)) for prior in graph.gauge_priors] == [("B0", [0] * 3), ("C0", [0] * 3)]
    assert next(graph.steps(1)) == graph.gauge_priors[:1]


@pytest.mark.parametrize(
    ("suffix", "line", "cause"),
    [
        (".pyfg", "VERTEX_SE3:QUAT 0 A2 0 0 0 0 0 0 1", "3D"),
        (".pyfg", "VERTEX_XYZ L1 0 0 0", "3D"),
        (".fg", "Variable Pose SE3 X2 0 0 0 0 0 0", "3D"),
        (".fg", "Variable Landmark R3 L2 0 0 0", "3D"),
        (".pyfg", "EDGE_RANG 0 A0 L0 1 1", "unknown record .*did you mean EDGE_RANGE"),
        (".pyfg", "EDGE_RANGE 0 A0 L9 1 1", "'L9' is not declared"),
        (".pyfg", "EDGE_RANGE 0 A0 L0 1", "ends before the variance"),
        (".pyfg", "EDGE_RANGE 0 A0 L0 1 1 1", "more than the record takes"),
        (".pyfg", "EDGE_RANGE 0 A0 L0 nan 1", "must be finite"),
        (".pyfg", "EDGE_RANGE 0 A0 L0 1e256 1", "must be finite"),
        (".pyfg", "EDGE_RANGE 0 A0 L0 -4500 1", "is negative"),
        (".pyfg", "EDGE_RANGE 0 A0 L0 1 0", "variance must be positive"),
        (".pyfg", "EDGE_RANGE 0 A0 A0 1 1", "names a variable twice"),
        (".pyfg", "EDGE_SE2 0 A0 L0 1 0 0 1 0 0 1 0 1", "L0 is a beacon, not a pose"),
        (".pyfg", "EDGE_SE2 0 A0 A1 1 0 0 1 5 0 1 0 1", "not positive definite"),
        (".pyfg", "VERTEX_XY L0 1 1", "declared twice"),
        (".fg", "Factor UnaryR2GaussianPriorFactor L0 1 x covariance 1 0 0 1", "found 'x'"),
        (".fg", "Factor UnaryR2GaussianPriorFactor L0 1 2 precision 0 0 0 0", "precision is not positive definite"),
        (".fg", FG.splitlines()[-2].replace("0.25 ", ""), "expected 2 weights"),
    ],
)
def test_a_broken_record_names_file_line_and_cause(read, suffix, line, cause):
    clean = FG if suffix == ".fg" else PYFG
    with pytest.raises(InputError, match=f"g{suffix}, line {len(clean.splitlines()) + 1}: .*{cause}"):
        read(clean + line, suffix)


@pytest.mark.parametrize(
    ("line", "count", "cause"),
    [
        ("Variable Landmark R2 L{}", MAX_BEACONS + 1, f"limit of {MAX_BEACONS}"),
        ("Variable Pose SE2 X{}", MAX_POSES + 1, "more poses"),
    ],
)
def test_limits(read, line, count, cause):
    with pytest.raises(InputError, match=f"line {count}: .*{cause}"):
        read("\n".join(map(line.format, range(count))))


@seeded
@given(st.sampled_from([(FG, ".fg"), (PYFG, ".pyfg")]), st.data())
def test_damage_gives_a_usable_graph_or_an_error_that_names_the_file(read, sample, data):
    words = sample[0].replace("\n", " \n ").split(" ")
    for _ in range(data.draw(st.integers(1, 3))):
        junk = st.sampled_from([*words, "", "-1", "0", "inf", "1e-320", "1e11", "#"]) | st.text(max_size=3)
        words[data.draw(st.integers(0, len(words) - 1))] = data.draw(junk)
    try:
        graph = read(" ".join(words), sample[1])
    except InputError as error:
        assert f"g{sample[1]}" in str(error) and "\n" not in str(error)
    else:
        assert sum(map(len, graph.steps(1))) == len(graph.factors) + len(graph.gauge_priors)
        values = {v: np.full((1, v.dim), 1.0 + at) for at, v in enumerate(graph.variables)}
        assert all(np.isfinite(factor.log_density(values)).all() for factor in graph.factors)

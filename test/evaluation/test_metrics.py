import numpy as np
import pytest

from nfisam_ros.evaluation import metrics
from nfisam_ros.evaluation.scoring import association_scores
from nfisam_ros.graph import se2
from nfisam_ros.graph.factors import Prior
from nfisam_ros.graph.variables import Beacon
from nfisam_ros.io.results import Association


def ring(rng, count):
    return se2.rotate(rng.uniform(-np.pi, np.pi, count), np.outer(rng.normal(30, 1, count), [1, 0]))


def mirror_pair(rng, count):
    return rng.normal(0, [1, 0.3], (count, 2)) + np.outer(rng.choice([-20, 20], count, p=[0.3, 0.7]), [0, 1])


def pose_at_the_cut(rng, count):
    return np.column_stack([rng.normal(0, [5, 0.01], (count, 2)), se2.wrap(rng.normal(np.pi, 0.1, count))])


def test_alignment_removes_a_rigid_motion_but_no_reflection_or_scale():
    points = np.array([[0.0, 0], [4, 0], [4, 2], [0, 2], [1, 5]])
    truth = dict(enumerate(points))
    assert metrics.rmse(dict(enumerate(points + np.array([3, 4]))), truth, align=False) == pytest.approx(5)
    assert metrics.rmse(dict(enumerate(se2.to_world(np.array([3, 4, 2.5]), points))), truth) < 1e-9
    assert metrics.rmse(dict(enumerate(points * [1, -1])), truth) > 1
    assert metrics.rmse(dict(enumerate(2 * points)), truth) == pytest.approx(np.sqrt(points.var(0).sum()))


def test_path_error_interpolates_the_truth_and_skips_what_it_does_not_span():
    track = np.array([[10.0, 0, 0], [20, 10, 0]])
    poses = np.array([[2.0, 1, 0], [7, -1, 0], [99, 99, 0]])
    assert metrics.path_error([12, 17, 25], poses, track, align=False) == pytest.approx(1)


def test_mmd_of_shifted_gaussians_is_the_closed_form():
    rng = np.random.default_rng(0)
    pairs = rng.standard_normal((6, 2, 1000, 2))
    # The squared distance of two draws is twice a chi-square of 2 degrees, with median 4 ln 2.
    widths = 4 * np.log(2) / np.array([1, 9, 100])
    expected = np.sqrt(np.mean(2 * widths / (widths + 2) * (1 - np.exp(-4 / (2 * (widths + 2))))))
    shifted, alike = ([metrics.mmd(first + np.array([x, 0]), second) for first, second in pairs] for x in (2, 0))
    assert np.mean(shifted) == pytest.approx(expected, rel=0.07)
    assert np.mean(alike) < 0.03


def test_only_the_joint_mmd_sees_a_lost_correlation():
    first, second, third = np.random.default_rng(0).standard_normal((3, 1000, 2))
    tied, loose = {"A": first, "B": first}, {"A": second, "B": third}
    assert metrics.marginal_mmd(loose, tied) < 0.04
    assert metrics.joint_mmd(loose, tied) > 0.12


def test_energy_gap_of_a_blurred_gaussian():
    beacon, white = Beacon("L0"), np.random.default_rng(0).standard_normal((20_000, 2))
    # The median energy of a planar standard normal is ln 2 above its peak, and four times that at twice the spread.
    gap = metrics.energy_gap([Prior(beacon, [0, 0], np.eye(2))], {beacon: 2 * white}, {beacon: white})
    assert gap == pytest.approx(3 * np.log(2) / 2, rel=0.03)


@pytest.mark.parametrize("draw", [ring, mirror_pair, pose_at_the_cut])
def test_the_90_percent_region_holds_90_percent_of_draws(draw):
    rng = np.random.default_rng(0)
    levels = np.array([metrics.credible_level(draw(rng, 300), draw(rng, 1)[0]) for _ in range(1100)])
    assert np.mean(levels < 0.9) == pytest.approx(0.9, abs=0.04)
    assert np.mean(levels < 0.5) == pytest.approx(0.5, abs=0.07)


def test_credible_levels_follow_the_density():
    rng = np.random.default_rng(0)
    assert metrics.credible_level(ring(rng, 1000), np.zeros(2)) == 1
    assert metrics.credible_level(mirror_pair(rng, 1000), np.array([0, 18.0])) == 1
    at_two_sigma = metrics.credible_level(rng.standard_normal((5000, 2)), np.array([2.0, 0]))
    assert at_two_sigma == pytest.approx(1 - np.exp(-2), abs=0.05)
    overconfident = [metrics.credible_level(rng.normal(0, 0.5, (300, 2)), rng.normal(0, 1, 2)) for _ in range(200)]
    assert np.mean(np.less(overconfident, 0.9)) == pytest.approx(1 - 0.1**0.25, abs=0.1)


def test_association_scores():
    truth = {"X0": np.zeros(3), "L0": np.array([5.0, 0]), "L1": np.array([0, 9.0])}
    ours, theirs = ([Association("X0", 8.5, {"L0": share, "L1": 1 - share})] for share in (0.7, 0.2))
    expected = {"ranges": 1, "top_belief": 0.7, "belief_in_best_fit": 0.3, "total_variation": 0.5}
    assert association_scores(ours, truth, theirs) == pytest.approx(expected)

"""Eliminating variables whose posterior is not Gaussian, by flows trained on the root's samples."""

from collections.abc import Collection, Sequence

from nfisam_ros.flows.training import Trainer
from nfisam_ros.graph.roles import Anchor
from nfisam_ros.graph.tree import Clique, eliminate
from nfisam_ros.graph.variables import Array, Beacon, Variable
from nfisam_ros.inference.elimination.frames import candidate_bases, clique_chart, successors_of
from nfisam_ros.inference.kernels.rows import FIRST_ROW
from nfisam_ros.inference.smc.moves import pooled
from nfisam_ros.inference.state.beacons import held_by_prior, settled_beacons
from nfisam_ros.inference.state.chart import Chart
from nfisam_ros.inference.state.messages import Conditional, FlowMessage
from nfisam_ros.inference.state.root import Root

_BLOCK_POSES = 8
"""Each conditional flow takes this many poses. More would leave curved columns without a spline."""
_MOVES_BETWEEN_SAMPLES = 2
"""After a single move, the particles that were rejected would be in the training set twice."""


def trained_clique(root: Root, frontals: Sequence[Variable], trainer: Trainer, may_retry: bool) -> Clique:
    """Return the clique that eliminates the frontals by trained flows.

    The particles follow the product of all the root's factors, so this clique takes them all.
    Only priors of variables that nothing else touches stay behind.
    """
    linked = {variable for factor in root.factors if not isinstance(factor, Anchor) for variable in factor.variables}
    factors, separator = root.touching([*linked, *frontals]), root.in_order(linked.difference(frontals))
    samples = pooled(root, trainer.settings.training_samples, trainer.rng, _MOVES_BETWEEN_SAMPLES)
    settled, held = settled_beacons(root), held_by_prior(root)

    def fit(own: Sequence[Variable], given: Collection[Variable]) -> tuple[Chart, Array, list[int]]:
        """Return the chart, the (count, dim) samples in it, and the columns of unsettled beacons, which go first."""
        ambiguous = [v for v in own if isinstance(v, Beacon) and v not in settled]
        ordered = [*root.in_order(given), *ambiguous, *(variable for variable in own if variable not in ambiguous)]
        particles = samples.only(ordered)
        base = candidate_bases(root, root.in_order(given or own), settled, held)[0]
        # A chain that ends at a pose with a prior is a loop, and no straighter than the frame.
        successors = successors_of(root, own, ordered) if held.isdisjoint(own) else {}
        chart = clique_chart(particles, base, held, root.pivot, successors)
        return chart, chart.to_local(particles.array)[FIRST_ROW:].T, list(range(0, 2 * len(ambiguous), 2))

    blocks = [frontals[start : start + _BLOCK_POSES] for start in range(0, len(frontals), _BLOCK_POSES)]
    conditionals = []
    for block, given in zip(blocks, eliminate(blocks, factors), strict=True):
        chart, local, planes = fit(block, given)
        size = sum(variable.dim for variable in given)
        conditionals.append(Conditional(chart, len(given), trainer.fit(local[:, size:], local[:, :size], planes)))
    message = None
    if separator:
        chart, local, planes = fit(separator, ())
        gaussian = tuple(beacon for beacon in root.beacons if beacon in settled and beacon in separator)
        message = FlowMessage(chart, trainer.fit(local, local[:, :0], planes), gaussian, may_retry and bool(planes))
    children = tuple(child for child in root.children if child.message in factors)
    return Clique(tuple(frontals), tuple(separator), tuple(factors), children, tuple(conditionals[::-1]), message)

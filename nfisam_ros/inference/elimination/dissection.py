"""Emptying a Gaussian root into a balanced tree, by nested dissection in time.

A block of consecutive poses becomes a clique, and neighbouring cliques are joined in pairs, as in Frese's Treemap
(2006). A variable is eliminated in the lowest clique that holds all its factors. Whatever is out of reach thus
leaves the root, and comes back through a number of cliques that grows only with the logarithm of the path.
"""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from nfisam_ros.graph.measurement import Factor
from nfisam_ros.graph.roles import provisional_priors
from nfisam_ros.graph.tree import Clique
from nfisam_ros.graph.variables import Pose, Variable
from nfisam_ros.inference.elimination.linear_clique import linear_clique
from nfisam_ros.inference.gaussian.linearisation import can_linearise
from nfisam_ros.inference.kernels.rows import FIRST_ROW
from nfisam_ros.inference.state.leaves import is_beacon_leaf
from nfisam_ros.inference.state.messages import GaussianMessage
from nfisam_ros.inference.state.root import Root

_HELD_SHARE = 1 / 3
"""A block waits while this share of its poses must stay, as eliminating the rest would gain little."""
_STALE_TURN = 0.03
"""Radians, or the same as a share of a separator's size. The error of a linearisation is half its square."""


def dissect(
    root: Root, block_size: int, first_staying: int, kept: Collection[Variable], held: Collection[Clique]
) -> None:
    """Eliminate the blocks before the serial `first_staying`, but for the `kept` variables and the `held` children."""
    complete = first_staying // block_size
    poses, staying = Counter[int](), Counter[int]()
    for pose in root.poses:
        poses[root.serials[pose] // block_size] += 1
        staying[root.serials[pose] // block_size] += pose in kept
    waiting = {block for block in poses if block >= complete or staying[block] >= _HELD_SHARE * poses[block]}

    if waiting.issuperset(poses):
        return

    @cache
    def block_of(factor: Factor) -> int:
        placed = [variable for variable in factor.variables if isinstance(variable, Pose)] or factor.variables
        return max(map(root.serials.__getitem__, placed)) // block_size

    priors = set[Factor](provisional_priors(root.factors))

    def may_leave(factor: Factor) -> bool:
        if factor in priors:
            return False
        return (block := block_of(factor)) < complete and (block not in waiting or isinstance(factor, GaussianMessage))

    own = [factor for factor in root.factors if not isinstance(factor, GaussianMessage)]
    if not any(map(may_leave, own)):
        return
    # A beacon that was just heard is likely to be heard again.
    newest = [factor for factor in own if block_of(factor) >= complete - 1]
    kept = {*kept, *(variable for factor in newest for variable in factor.variables if not isinstance(variable, Pose))}
    _reopen_provisional_and_stale(root)

    pending, messages_held = _Pending(root, kept), {child.message for child in held}
    groups: dict[int, list[Factor]] = defaultdict(list)
    for factor in root.factors:
        if factor not in messages_held and may_leave(factor):
            groups[block_of(factor)].append(factor)
    unpaired: list[Factor] = []
    while groups:
        pairs: dict[int, list[Factor]] = defaultdict(list)
        for index, factors in sorted(groups.items()):
            (pairs[index // 2] if index // 2 < complete // 2 else unpaired).extend(pending.eliminate(factors))
        groups, complete = pairs, complete // 2
    pending.eliminate(unpaired, is_provisional=True)
    root.attach(*pending.cliques)


class _Pending:
    """The cliques of one dissection, before the root gives up their variables."""

    def __init__(self, root: Root, kept: Collection[Variable]) -> None:
        self.root, self.kept = root, kept
        self.cliques: list[Clique] = []
        self._uses, self._sender = _uses(root.factors), {child.message: child for child in root.children}

    def eliminate(self, factors: list[Factor], is_provisional: bool = False) -> list[Factor]:
        """Eliminate the variables that no other factor has. Returns what stands for the factors afterwards."""
        uses = _uses(factors)
        frontals = [
            variable for variable, count in uses.items() if count == self._uses[variable] and variable not in self.kept
        ]
        if not frontals:
            return factors
        children = [self._sender[factor] for factor in factors if factor in self._sender]
        clique = replace(
            linear_clique(self.root, self.root.in_order(frontals), factors, children), is_provisional=is_provisional
        )
        self.cliques.append(clique)
        self._sender[clique.message] = clique
        self._uses.subtract(uses)
        self._uses.update(clique.separator)
        return [] if clique.message is None else [clique.message]


def _uses(factors: Iterable[Factor]) -> Counter[Variable]:
    return Counter(variable for factor in factors for variable in factor.variables)


def _reopen_provisional_and_stale(root: Root) -> None:
    unchecked: Sequence[Clique] = root.children
    while opened := [clique for clique in unchecked if clique.is_provisional or _is_stale(root, clique)]:
        root.reopen(opened, None)
        unchecked = [child for clique in opened for child in clique.children]


def _is_stale(root: Root, clique: Clique) -> bool:
    """Whether the separator's shape has changed so much that the clique should be linearised anew."""
    message = clique.message
    if not isinstance(message, GaussianMessage) or is_beacon_leaf(clique):
        return False
    chart = message.chart
    apart = chart.to_local(root.particles.only(chart.variables).array)[FIRST_ROW:, 0] - message.centre
    is_angle, is_shape = np.zeros(len(apart), bool), np.ones(len(apart), bool)
    is_angle[chart.angle_rows - FIRST_ROW], is_shape[chart.frame_rows - FIRST_ROW] = True, False
    placed = root.particles.positions(variable for variable in chart.variables if variable.dim > 1)
    change = np.abs(apart) / np.where(is_angle, 1.0, 2 * placed.std() + 1e-9 if len(placed) > 1 else np.inf)
    return bool((change[is_shape] > _STALE_TURN).any()) and all(map(can_linearise, clique.factors))

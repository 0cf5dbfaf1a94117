"""An update of a root that is one estimate: least squares for the path and the settled beacons, a leaf for the rest."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import cast

import numpy as np

from nfisam_ros.graph.measurement import Factor, Measurement, is_modelled
from nfisam_ros.graph.roles import Anchor, Ranging, ranged_beacon
from nfisam_ros.graph.tree import Clique, paths_to, walk
from nfisam_ros.graph.variables import Array, Beacon, Variable
from nfisam_ros.inference.elimination.beacon_leaf import fit_leaf, fitted_ranges
from nfisam_ros.inference.elimination.dissection import dissect
from nfisam_ros.inference.elimination.splitting import RECENT_POSES
from nfisam_ros.inference.gaussian.expanding import CLOUD_SIZE, expand, expand_fair, refreshed
from nfisam_ros.inference.gaussian.least_squares import Laplace, NotGaussian, Stepper, minimise
from nfisam_ros.inference.gaussian.linearisation import Linearisation, Quadratic, can_linearise
from nfisam_ros.inference.gaussian.prediction import (
    CURVED,
    WIDEST_TURN,
    Prediction,
    has_open_heading,
    predict,
    recent_stretches,
)
from nfisam_ros.inference.smc.work import move_work
from nfisam_ros.inference.state.leaves import coupling_of, is_beacon_leaf
from nfisam_ros.inference.state.messages import GaussianMessage, Message
from nfisam_ros.inference.state.root import Root
from nfisam_ros.inference.tables import by_kind, table_of
from nfisam_ros.inference.update import recovery
from nfisam_ros.inference.update.agenda import Agenda, starts_ambiguously
from nfisam_ros.inference.update.allowance import Allowance
from nfisam_ros.inference.update.births import checked_sample
from nfisam_ros.inference.update.recovery import Event, Misfits
from nfisam_ros.settings.solver import SolverSettings

_REACH_SERIALS = 12
"""An open beacon that was not heard over so many poses is out of reach."""
_MOST_WAITING_RANGES = 1000
"""An open beacon forgets its oldest unfitted ranges beyond these, as their poses return to settle it."""
_CLIQUES_A_BLOCK = 2
"""A linear clique costs little more for twice the poses that particles can give one, and halves the tree."""
_LOST_TURN = 1.0
"""Radians. Particles explore open mountings so badly that they are only worth it for a heading that is unknown."""
_CHEAP_DIMENSIONS = 100
"""Particles move so small a root in a fraction of a second. A larger one first waits for further ranges."""
_PATIENCE_SERIALS = 12
"""A range that is not linear across the root's uncertainty waits for at most so many poses."""

Heard = Mapping[Beacon, Sequence[Ranging]]


@dataclass
class GaussianUpdate:
    """One update. It changes the root and the misfits in place, and leaves them unusable if it raises `NotGaussian`."""

    root: Root
    misfits: Misfits
    settings: SolverSettings
    allowance: Allowance
    events: list[Event] = field(default_factory=list)
    coupling: float = 0.0
    """The largest of the leaves that it fitted."""

    def run(self, factors: Sequence[Factor]) -> list[Factor]:
        """Returns the factors that nothing connects to a prior yet."""
        # A path with separate modes goes to particles while they have room. Otherwise one Gaussian covers them all.
        had_one_mode = np.isfinite(coupling_of(self.root.children))
        closing, heard, waiting = self._extend(factors)
        waiting += self._close_loops(closing)
        for fresh, misfit in self.fit_open_beacons(heard).items():
            self.misfits.record(fresh, misfit < recovery.EXPLAINED_SIGMAS, True)
        has_room = 2 * len(self.root.poses) < self.settings.max_root_poses and not self.has_open_mountings
        if had_one_mode and np.isinf(self.coupling) and has_room and self.affords_particles:
            raise NotGaussian("the path may have gone by either side of an open beacon")
        if self.misfits.lost_since() or self.misfits.moved_beacon(self.root, np.random.default_rng(0)):
            raise NotGaussian("the ranges have stopped fitting")
        self.eliminate()
        return waiting

    def revise(self, replacements: Mapping[Factor, Factor]) -> None:
        """Put other factors on the same variables in the place of these, and eliminate their cliques again."""
        root = self.root
        holding = [each for each in walk(root.children) if not replacements.keys().isdisjoint(each.factors)]
        path = paths_to(root.children, [clique.frontals[0] for clique in holding])
        inner, leaves = [each for each in path if not is_beacon_leaf(each)], list(filter(is_beacon_leaf, path))
        if not all(
            can_linearise(factor) or isinstance(factor, Message) for clique in inner for factor in clique.factors
        ):
            raise NotGaussian("a clique cannot be linearised")
        root.reopen(inner, None)

        def revised(factors: Iterable[Factor]) -> tuple[Factor, ...]:
            return tuple(replacements.get(factor, factor) for factor in factors)

        root.swap(replacements)
        root.children = [
            replace(each, factors=revised(each.factors)) if each in leaves else each for each in root.children
        ]
        self.misfits.revise(replacements)
        self.optimise()
        self.fit_open_beacons({Beacon(leaf.frontals[0]): [] for leaf in leaves})
        self.eliminate()

    def fit_open_beacons(self, heard: Heard) -> dict[Ranging, float]:
        """Give the open beacons these further ranges. Each gets a new leaf or settles. Returns the ranges' misfits."""
        root, misfits = self.root, dict[Ranging, float]()
        if not heard:
            return misfits
        leaves = {leaf.frontals[0]: leaf for leaf in root.children if leaf.frontals[0] in heard}
        ranges = {beacon: self._bounded([*_ranges_of(leaves.get(beacon)), *fresh]) for beacon, fresh in heard.items()}
        priors = {beacon: self._own_priors(own, leaves.get(beacon)) for beacon, own in ranges.items()}
        self._reopen_for([factor for own in ranges.values() for factor in fitted_ranges(own, root.serials)], heard)
        whole, fits = Linearisation(root.factors, root.particles.rows)(self._estimate), {}
        # In the order in which they went out of reach, each beacon narrows the cavity of the next.
        for beacon in sorted(ranges, key=lambda beacon: root.serials[ranges[beacon][-1].observer]):
            if beacon in leaves:
                _add_message(whole, leaves[beacon], root, -1.0)
            fits[beacon] = fit_leaf(root, Laplace(whole), beacon, ranges[beacon], priors[beacon])
            _add_message(whole, fits[beacon].clique, root, 1.0)
        for leaf in leaves.values():
            root.detach(leaf)
        for beacon, fit in fits.items():
            if any(
                sigmas > recovery.HOPELESS_SIGMAS and len(factor.noise) == 1 for factor, sigmas in fit.misfits.items()
            ):
                raise NotGaussian(f"no place of {beacon} explains all its ranges")
            misfits |= {factor: fit.misfits.get(factor, 0.0) for factor in heard[beacon]}
            if fit.settled_at:
                self._reopen_for(ranges[beacon], heard)
                root.remove(fit.settled_at, priors[beacon])
                for variable, value in fit.settled_at.items():
                    root.add(variable, value)
                root.factors += fit.clique.factors
            else:
                root.attach(fit.clique)
                self.coupling = max(self.coupling, coupling_of([fit.clique]))
        self.optimise()
        return misfits

    def optimise(self, first: Laplace | None = None) -> None:
        """The `first` Gaussian, if there is one already, gives the first step."""
        particles, start = self.root.particles, self._estimate
        stepped = Stepper(particles.rows, self.root.pivot)
        start = stepped(start, first.step) if first else start
        mode = minimise(Linearisation(self.root.factors, particles.rows), start, stepped, first)
        self.root.particles = particles.holding(mode[:, None])
        if fresh := refreshed(self.root.factors, self.root.particles):
            self.root.swap(fresh)

    def eliminate(self) -> None:
        """Only the newest poses stay, with what they hear, and the fitted ranges of the open beacons in reach."""
        root, poses = self.root, self.root.poses
        if len(poses) <= RECENT_POSES:
            return
        serials, leaves = root.serials, filter(is_beacon_leaf, root.children)
        horizon = serials[poses[-1]] - _REACH_SERIALS
        in_reach = [leaf for leaf in leaves if serials[leaf.factors[-1].variables[0]] > horizon]
        kept = {v for leaf in in_reach for factor in fitted_ranges(_ranges_of(leaf), serials) for v in factor.variables}
        # A repair takes out the poses since the ranges stopped fitting, which no message may then hold.
        first_staying = min(
            serials[pose] for pose in [poses[-RECENT_POSES], *self.misfits.suspects()] if pose in root.particles
        )
        dissect(root, _CLIQUES_A_BLOCK * self.settings.clique_poses, first_staying, kept, in_reach)

    @property
    def has_open_mountings(self) -> bool:
        """Particles lose modes of a beacon whose height and offset are open too, where a leaf keeps them."""
        return any(len(leaf.frontals) > 1 for leaf in self.root.children if is_beacon_leaf(leaf))

    @property
    def affords_particles(self) -> bool:
        """Otherwise the root stays Gaussian wherever that only makes it wider."""
        ranges = [factor for leaf in self.root.children if is_beacon_leaf(leaf) for factor in leaf.factors]
        return self.allowance.affords(move_work([*self.root.factors, *ranges]))

    @property
    def _estimate(self) -> Array:
        return self.root.particles.array[:, 0]

    def _extend(self, factors: Sequence[Factor]) -> tuple[list[Factor], Heard, list[Factor]]:
        """Place the new variables. Returns the factors that close loops, those of open beacons, and those that wait."""
        root, closing = self.root, []
        heard: dict[Beacon, list[Ranging]] = defaultdict(list)
        agenda = Agenda(factors, root.serials.__contains__)
        for factor, missing in agenda:
            if isinstance(factor, Anchor):
                root.note_prior(factor)
            beacon = ranged_beacon(factor)
            self._reopen_for([factor], heard)
            if (
                beacon is not None
                and beacon not in root.particles
                and isinstance(factor, Ranging)
                and missing in ([], [beacon])
            ):
                root.register(beacon)
                heard[beacon].append(factor)
            elif any(variable not in root.particles and variable not in missing for variable in factor.variables):
                raise NotGaussian(f"{recovery.name_of(factor)} is no plain range to an open beacon")
            elif missing and starts_ambiguously(factor, missing):
                raise NotGaussian("a beacon is first heard in an ambiguous range")
            elif missing:
                if not self._place(factor, missing[0]):
                    continue
            else:
                closing.append(factor)
            agenda.done()
        return closing, heard, list(agenda.left.values())

    def _place(self, factor: Factor, variable: Variable) -> bool:
        """Give a new variable the value that its first factor does. Returns False if that cannot start it."""
        root = self.root
        if is_modelled(factor) and (value := cast(Measurement, factor).place(variable, root.particles)) is not None:
            root.add(variable, value, factor)
            return True
        cloud = root.particles.pick(np.zeros(CLOUD_SIZE, int))
        if (drawn := checked_sample(factor, variable, cloud, np.random.default_rng(0))) is None:
            return False
        if is_modelled(factor):
            raise NotGaussian(f"{recovery.name_of(factor)} does not give {variable} one place")
        cloud = cloud.plus(variable, drawn)
        root.add(variable, drawn[[factor.log_density(cloud).argmax()]])
        root.factors += expand([factor], root.particles, cloud).values()
        self.optimise()
        return True

    def _close_loops(self, closing: list[Factor]) -> list[Factor]:
        """Those that are linear across the root's uncertainty go first, and may narrow it enough for the rest.

        Returns the measurements that wait for the next update to narrow it.
        """
        root, estimate, stretches = self.root, self._estimate, recent_stretches(self.root)
        if not closing and not stretches:
            return []
        quadratic = Linearisation(root.factors, root.particles.rows)(estimate)
        prior = Laplace(quadratic)
        widest = _LOST_TURN if self.has_open_mountings else WIDEST_TURN
        if has_open_heading(stretches, root.particles.rows, prior, widest) and self.affords_particles:
            raise NotGaussian("the heading is too uncertain")
        groups, unmodelled = by_kind(closing)
        taken, postponed = list[Factor](), dict[Factor, tuple[str, float]]()
        for group in groups:
            table = table_of(group, root.particles.rows)
            prediction = predict(table, prior, estimate)
            own = self._screened(group, prediction, postponed)
            if own == group:
                quadratic.add_table(table, estimate, prediction.variances)
            else:
                _add_predicted(quadratic, own, prior, root)
            taken += own
        if unmodelled and taken:
            postponed |= dict.fromkeys(unmodelled, ("", 0.0))
        elif unmodelled:
            cloud = root.particles.holding(estimate[:, None] + prior.deviations(CLOUD_SIZE))
            fair = expand_fair(unmodelled, root.particles, cloud) or expand(unmodelled, root.particles, cloud)
            postponed |= {factor: ("", 0.0) for factor in unmodelled if factor not in fair}
            taken += fair.values()
            Linearisation(taken, root.particles.rows).add_to(quadratic, estimate)
        if not taken:
            return self._objected(postponed) if postponed else []
        root.factors += taken
        self.optimise(Laplace(quadratic))
        return self._close_loops(list(postponed)) if postponed else []

    def _screened(
        self, group: Sequence[Measurement], prediction: Prediction, postponed: dict[Factor, tuple[str, float]]
    ) -> list[Measurement]:
        """Those that can go in now. The others join the `postponed`, each with its objection and its widening."""
        taken: list[Measurement] = []
        rows = zip(group, prediction.misses.tolist(), prediction.widenings.tolist(), prediction.objections, strict=True)
        for factor, miss, widening, objection in rows:
            if objection:
                postponed[factor] = objection, widening
            elif isinstance(factor, Ranging):
                taken.append(self.misfits.screen(factor, miss, self.events))
            elif miss > recovery.HOPELESS_SIGMAS and len(factor.noise) == 1:
                raise NotGaussian("a measurement contradicts the estimate")
            else:
                taken.append(factor)
        return taken

    def _objected(self, postponed: Mapping[Factor, tuple[str, float]]) -> list[Factor]:
        """Decide on measurements of which none is linear. Returns those that wait."""
        root, objections = self.root, [objection for objection, _ in postponed.values()]
        if not root.poses or (len(self._estimate) < _CHEAP_DIMENSIONS and self.affords_particles):
            raise NotGaussian(objections[0])
        if root.serials[root.poses[-1]] - min(root.serials[f.variables[0]] for f in postponed) <= _PATIENCE_SERIALS:
            return list(postponed)
        widened: list[Factor] = [
            f.widened(f.sigma**2 * own[1]) for f, own in postponed.items() if isinstance(f, Ranging)
        ]
        suits_particles = not self.has_open_mountings or set(objections) != {CURVED}
        if len(widened) < len(postponed) or (suits_particles and self.affords_particles):
            raise NotGaussian(objections[0])
        return self._close_loops(widened)

    def _reopen_for(self, factors: Sequence[Factor], skipped: Collection[Beacon]) -> None:
        """Bring the factors' old variables back into the root. The leaf of an open beacon only moves up to it."""
        root = self.root
        own = (v for f in factors if isinstance(f, Ranging) and f.ranged_beacon in skipped for v in f.own_scalars)
        if not (old := root.eliminated(factors).difference(skipped, own)):
            return
        path = [clique for clique in paths_to(root.children, old) if not is_beacon_leaf(clique)]
        if not all(can_linearise(factor) for clique in path for factor in clique.factors):
            raise NotGaussian(f"the way to {min(old)} leads through a clique that cannot be linearised")
        root.reopen(path, None)

    def _own_priors(self, ranges: Sequence[Ranging], leaf: Clique | None) -> list[Anchor]:
        """Those of the beacon's height and offset, which may have no other factor than its ranges."""
        mounting = ranges[0].mounting()
        if not any(factor.own_scalars for factor in ranges):
            return []
        others = leaf.factors[: len(mounting.variables)] if leaf else self.root.touching(mounting.variables)
        priors = [factor for factor in others if isinstance(factor, Anchor)]
        if not len(others) == len(priors) == len(mounting.variables) or any(f.mounting() != mounting for f in ranges):
            raise NotGaussian("an open beacon has a factor that a leaf cannot hold")
        return priors

    def _bounded(self, ranges: list[Ranging]) -> list[Ranging]:
        if len(ranges) <= _MOST_WAITING_RANGES:
            return ranges
        kept = {*fitted_ranges(ranges, self.root.serials), *ranges[-_MOST_WAITING_RANGES // 2 :]}
        return [factor for factor in ranges if factor in kept]


def _ranges_of(leaf: Clique | None) -> list[Ranging]:
    return [factor for factor in leaf.factors if isinstance(factor, Ranging)] if leaf else []


def _add_message(quadratic: Quadratic, leaf: Clique, root: Root, sign: float) -> None:
    assert isinstance(leaf.message, GaussianMessage)
    quadratic.add_message(leaf.message, leaf.message.own_rows(root.particles.rows), root.particles.array[:, 0], sign)


def _add_predicted(quadratic: Quadratic, measurements: Iterable[Measurement], prior: Laplace, root: Root) -> None:
    estimate = root.particles.array[:, 0]
    for group in by_kind(measurements)[0]:
        table = table_of(group, root.particles.rows)
        quadratic.add_table(table, estimate, predict(table, prior, estimate).variances)

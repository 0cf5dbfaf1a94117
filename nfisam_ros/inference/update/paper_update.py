"""The `paper` preset: NF-iSAM as Huang et al. published it (arXiv:2110.00876), with a flow for every clique."""

from collections.abc import Sequence

import numpy as np

from nfisam_ros.flows.published import OVERSAMPLING
from nfisam_ros.flows.training import Trainer
from nfisam_ros.graph import se2
from nfisam_ros.graph.factors import Prior
from nfisam_ros.graph.measurement import Factor
from nfisam_ros.graph.roles import Anchor
from nfisam_ros.graph.tree import Clique, eliminate
from nfisam_ros.graph.variables import Array, Pose, Variable
from nfisam_ros.inference.elimination.frames import clique_chart
from nfisam_ros.inference.kernels.rows import FIRST_ROW
from nfisam_ros.inference.smc.moves import rejuvenate
from nfisam_ros.inference.smc.tempering import temper
from nfisam_ros.inference.state.messages import Conditional, FlowMessage, Quotient
from nfisam_ros.inference.state.particles import Particles
from nfisam_ros.inference.state.root import Root
from nfisam_ros.inference.update.agenda import Agenda, starts_ambiguously
from nfisam_ros.inference.update.drawing import draw
from nfisam_ros.inference.update.even_noise import EvenNoise
from nfisam_ros.inference.update.recovery import Event, left_out

_REFERENCE_WIDTH = 2.0
"""A borrowed prior is this many times as wide as its variable, so that it covers the posterior's tails."""


class PaperUpdate:
    """One update. It changes the root in place, whose particles end as draws from `root_clique`."""

    def __init__(self, root: Root, trainer: Trainer) -> None:
        self.root, self.trainer = root, trainer
        self.root_clique: Clique | None = None
        self.events: list[Event] = []

    def run(self, factors: Sequence[Factor]) -> list[Factor]:
        """Take the factors in, and return those that nothing connects to a prior yet."""
        root, rng = self.root, self.trainer.rng
        root.bring_back(factors, rng)
        agenda = Agenda(factors, root.serials.__contains__)
        for factor, missing in agenda:
            root.factors.extend(draw(root, agenda, factor, missing, rng))
        if len(agenda.left) < len(factors):
            self._eliminate()
        return list(agenda.left.values())

    def _eliminate(self) -> None:
        """Train every clique from the leaves up, and draw the particles from the last."""
        root, count = self.root, self.root.particles.count
        *below, top = _cliques_of(root)
        for frontals, separator in below:
            root.attach(self._train(frontals, separator))
        self.root_clique = self._train(*top)
        root.particles = Particles.of(self.root_clique.sample({}, count, self.trainer.rng), count)
        root.log_weights = np.zeros(count)

    def _train(self, frontals: list[Variable], separator: list[Variable]) -> Clique:
        """Fit flows in the order (O, S, F). Fixing O at what was measured leaves p(S) and p(F | S)."""
        factors = self.root.touching(frontals)
        samples, measurements, references = self._simulate(factors, [*separator, *frontals])
        chart = clique_chart(samples, (), (), self.root.pivot)
        local, size = chart.to_local(samples.array)[FIRST_ROW:].T, sum(variable.dim for variable in separator)
        marginal, given_separator = self.trainer.fit_as_published(measurements, local[:, :size], local[:, size:])
        message: Factor | None = None
        if separator:
            message = FlowMessage(chart.restricted(len(separator)), marginal)
            if divisors := tuple(prior for prior in references if prior.variable in separator):
                message = Quotient(message, divisors)
        conditional = Conditional(chart, len(separator), given_separator)
        children = tuple(child for child in self.root.children if child.message in factors)
        return Clique(tuple(frontals), tuple(separator), tuple(factors), children, (conditional,), message)

    def _simulate(self, factors: list[Factor], variables: list[Variable]) -> tuple[Particles, Array, list[Anchor]]:
        """Draw the variables through the factors, and simulate the measurements of those that close loops."""
        count, rng = self.trainer.settings.training_samples, self.trainer.rng
        if self.trainer.settings.training == "fast":
            count, rng = OVERSAMPLING * count, EvenNoise(rng, OVERSAMPLING * count)
        drawn, queue, references = Root.empty(count), [], []
        closing: list[Factor] = []
        drawn.serials = self.root.serials
        for factor in factors:
            # A second child that shares variables with the first cannot draw them again: it is tempered in below.
            if isinstance(factor, FlowMessage) and not any(v in drawn.particles for v in factor.variables):
                values = Conditional(factor.chart, 0, factor.flow).sample({}, count, rng)
                drawn.particles = Particles.of({**drawn.particles, **values}, count)
                drawn.factors.append(factor)
            else:
                queue.append(factor)
        while queue:
            agenda = Agenda(queue, lambda variable: variable in drawn.particles)
            for factor, missing in agenda:
                if not missing or not starts_ambiguously(factor, missing):
                    closing += draw(drawn, agenda, factor, missing, rng)
            if queue := list(agenda.left.values()):
                # With no prior to start from, borrow a wide one, and divide it out of the message.
                references.append(self._reference(next(v for v in variables if v not in drawn.particles)))
                queue.insert(0, references[-1])
        for factor in closing:
            if (
                factor.simulate(drawn.particles, self.trainer.rng) is None
                and not temper(drawn, [factor], self.trainer.rng).succeeded
            ):
                self.events.append(left_out(factor))
        if drawn.log_weights.any():
            rejuvenate(drawn, self.trainer.rng)
        simulated = (factor.simulate(drawn.particles, rng) for factor in closing)
        measurements = np.hstack([np.empty((count, 0)), *(each for each in simulated if each is not None)])
        return drawn.particles.only(variables), measurements, references

    def _reference(self, variable: Variable) -> Anchor:
        """Make a prior that is wider than the variable is before this update's loops close."""
        values = self.root.particles[variable]
        mean = values.mean(0)
        if isinstance(variable, Pose):
            mean[2] = se2.mean_angle(values[:, 2])
        apart = se2.log(se2.between(mean, values)) if isinstance(variable, Pose) else values - mean
        return Prior(variable, mean, _REFERENCE_WIDTH**2 * apart.T @ apart / len(apart))


def _cliques_of(root: Root) -> list[tuple[list[Variable], list[Variable]]]:
    """List frontals and separators, children first. Poses go in time order, and the newest with the beacons."""
    older = root.poses[:-1]
    top = root.in_order(variable for variable in root.particles if variable not in older)
    cliques: list[tuple[list[Variable], list[Variable]]] = [(top, [])]
    separators = list(eliminate([[pose] for pose in older], root.factors))
    for pose, separator in zip(reversed(older), reversed(separators), strict=True):
        whole = next((frontals for frontals, shared in cliques if separator == {*frontals, *shared}), None)
        if whole is None:
            cliques.append(([pose], root.in_order(separator)))
        else:
            whole.append(pose)
    return cliques[::-1]

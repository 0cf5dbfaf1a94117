"""Eliminating variables whose factors are linear across the root's particles.

The gradient of the clique's own log-density is regressed on the particles. For a Gaussian clique that is exact
whatever the particles are, so Monte Carlo error does not build up from one clique to the next.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from nfisam_ros.flows.normality import NORMAL_ENOUGH, negentropy, whiten
from nfisam_ros.flows.triangular import TriangularFlow
from nfisam_ros.graph.tree import Clique
from nfisam_ros.graph.variables import Array, Pose, Variable
from nfisam_ros.inference.elimination.frames import candidate_bases, clique_chart, successors_of
from nfisam_ros.inference.kernels.rows import FIRST_ROW
from nfisam_ros.inference.smc.density import Density
from nfisam_ros.inference.state.beacons import held_by_prior
from nfisam_ros.inference.state.chart import Chart
from nfisam_ros.inference.state.messages import Conditional, GaussianMessage
from nfisam_ros.inference.state.particles import Particles
from nfisam_ros.inference.state.root import Root

_CLEARLY_NORMAL = NORMAL_ENOUGH / 2
"""Below this negentropy, no other chart is worth trying."""
_LEAST_PRECISION = 0.05
"""The whitened particles have a precision of one, so a fit far below that is noise and is raised to this."""


@dataclass
class _Regression:
    """In whitened coordinates w, the gradient is about `slope - precision @ w`."""

    chart: Chart
    mean: Array
    lower: Array
    white: Array
    slope: Array
    precision: Array
    misfit: float

    @classmethod
    def fit(cls, chart: Chart, particles: Particles, world_gradient: Array) -> "_Regression":
        mean, lower, white = whiten(chart.to_local(particles.array)[FIRST_ROW:])
        gradient = lower.T @ chart.gradient_to_local(particles.array, world_gradient.copy())
        slope, precision = gradient.mean(1), -gradient @ white.T / particles.count
        misfit = np.square(gradient).sum() / particles.count - slope @ slope - np.square(precision).sum()
        return cls(chart, mean, lower, white, slope, (precision + precision.T) / 2, float(misfit))

    def worst_negentropy(self, marginals_only: bool) -> float:
        """Return the negentropy of the least normal coordinate.

        How a known map lies in the world is left out, since no range depends on it.
        It is infinite if the gradient is too rough for the fit to mean anything, as a trained message's can be
        although the samples look normal. A linear gradient has a variance of about one a dimension.
        """
        if self.misfit > len(self.slope):
            return np.inf
        scores = negentropy(
            self.lower / np.linalg.norm(self.lower, axis=1, keepdims=True) @ self.white
            if marginals_only
            else self.white
        )
        if len(self.chart.base) == 2:
            first, second = (self.chart.rows[beacon] - FIRST_ROW for beacon in self.chart.base)
            scores[[first, first + 1, second]] = 0.0
        return float(scores.max())


def regressed_clique(
    root: Root, frontals: Sequence[Variable], settled: Collection[Variable], lenient: bool = False
) -> tuple[Clique, float]:
    """Return the clique that eliminates the frontals, and how far from normal its variables are.

    `lenient` overlooks curved relations between them, and sees only what shows in one coordinate, such as two modes.
    """
    factors, held = root.touching(frontals), held_by_prior(root)
    separator = root.in_order({variable for factor in factors for variable in factor.variables}.difference(frontals))
    particles = root.particles.only([*separator, *frontals])
    gradient = np.zeros_like(particles.array)
    Density(factors, particles.rows)(particles.array, gradient)
    bases = candidate_bases(root, separator, settled, held)

    def best_fit(successors: dict[Variable, Pose]) -> _Regression:
        charts = (clique_chart(particles, base, held, root.pivot, successors) for base in bases)
        return min((_Regression.fit(chart, particles, gradient) for chart in charts), key=lambda each: each.misfit)

    fit = best_fit({})
    if fit.worst_negentropy(lenient) > _CLEARLY_NORMAL:
        chains = successors_of(root, separator, separator) | successors_of(root, frontals, particles)
        fit = min(fit, best_fit(chains), key=lambda each: each.worst_negentropy(lenient))

    size = sum(variable.dim for variable in separator)
    kept, gone = slice(size), slice(size, None)
    covariance = _map_eigenvalues(fit.precision[gone, gone], lambda values: 1 / np.maximum(values, _LEAST_PRECISION))
    gain, shift = -covariance @ fit.precision[gone, kept], covariance @ fit.slope[gone]
    whitening = solve_triangular(fit.lower[kept, kept], np.eye(size), lower=True) if size else np.zeros((0, 0))
    spread = fit.lower[gone, gone]
    flow = TriangularFlow(
        mean=fit.mean[gone] + spread @ shift,
        scale=spread @ np.linalg.cholesky(covariance),
        context_mean=fit.mean[kept],
        context_spread=np.ones(size),
        gain=(fit.lower[gone, kept] + spread @ gain) @ whitening,
    )
    message = None
    if separator:
        marginal = fit.precision[kept, kept] + fit.precision[kept, gone] @ gain
        message = GaussianMessage(
            fit.chart.restricted(len(separator)),
            centre=fit.mean[kept],
            slope=whitening.T @ (fit.slope[kept] - fit.precision[kept, gone] @ shift),
            precision=whitening.T @ _map_eigenvalues(marginal, lambda values: np.maximum(values, 0.0)) @ whitening,
        )
    children = tuple(child for child in root.children if child.message in factors)
    conditional = Conditional(fit.chart, len(separator), flow)
    clique = Clique(tuple(frontals), tuple(separator), tuple(factors), children, (conditional,), message)
    return clique, fit.worst_negentropy(lenient)


def _map_eigenvalues(symmetric: Array, function: Callable[[Array], Array]) -> Array:
    values, vectors = np.linalg.eigh(symmetric)
    return np.asarray((vectors * function(values)) @ vectors.T)

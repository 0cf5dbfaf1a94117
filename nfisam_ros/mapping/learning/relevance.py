"""Learning which of the shared terms a robot has.

Each has a spike and a slab for its prior. The solver holds one Gaussian in their place, which is narrow as far as the
readings favour the spike. That is decided afresh each time, so a term that was turned off comes back on evidence.
"""

import math

import numpy as np

from nfisam_ros.frontend.terms import FORESHORTENING, TERMS
from nfisam_ros.graph.roles import Anchor, provisional_priors
from nfisam_ros.graph.variables import Scalar
from nfisam_ros.inference.gaussian.least_squares import Laplace
from nfisam_ros.inference.gaussian.linearisation import Linearisation
from nfisam_ros.inference.state.root import Root
from nfisam_ros.settings import Settings

_WORTH_CHANGING = 1.3
"""As a factor of a prior's width."""
_LIKELY_NATS = 5.0
"""The solver's evidence against foreshortening levels off at about three times this, so it can still prevail."""


def learned_priors(root: Root, settings: Settings, typical_distance: float, are_depths: bool) -> list[Anchor]:
    """Those whose width should change, for a Gaussian root. That the ranges `are_depths` holds until refuted."""
    held = {
        term: prior
        for prior in provisional_priors(root.factors)
        if (term := TERMS[Scalar(prior.variable)]).is_learned(settings)
    }
    if not held:
        return []
    rows, estimate, own = root.particles.rows, root.particles.array[:, 0], set(held.values())
    quadratic = Linearisation([factor for factor in root.factors if factor not in own], rows)(estimate)
    at = np.array([rows[term.latent] for term in held])
    slabs = np.array([term.slab_at(typical_distance) for term in held])
    apart = estimate[at] - [term.start(settings) for term in held]
    quadratic.hessian[at, at] += slabs**-2
    quadratic.gradient[at] += apart / slabs**2
    gaussian = Laplace(quadratic)
    # What the readings say of the terms, in units of their slabs and counted from their spikes.
    precision = np.linalg.inv(gaussian.covariances(at[None])[0] / np.outer(slabs, slabs))
    information, precision = precision @ ((apart + gaussian.step[at]) / slabs), precision - np.eye(len(at))
    shifts = np.array([prior.mean[0] - term.start(settings) for term, prior in held.items()]) / slabs
    widths, changed = np.sqrt([prior.covariance[0, 0] for prior in held.values()]) / slabs, list[Anchor]()
    # Each is judged under the others' present priors, since two terms may explain the same.
    for index, (term, slab) in enumerate(zip(held, slabs.tolist(), strict=True)):
        before, shifts[index], widths[index] = widths[index], term.slab_shift(settings) / slab, 1.0
        covariance = np.linalg.inv(precision + np.diag(widths**-2))
        mean, variance = covariance[index] @ (information + shifts / widths**2), covariance[index, index]
        # The ratio of Savage and Dickey: how far the readings have lowered the density at the spike.
        log_odds = (mean**2 / variance + math.log(variance) - shifts[index] ** 2) / 2
        log_odds += (_LIKELY_NATS - term.prior_log_odds) * (are_depths and term is FORESHORTENING)
        shift, sigma = term.stand_in(settings, slab, log_odds, (mean**2 + variance) * slab**2)
        shifts[index], widths[index] = shift / slab, sigma / slab
        if abs(math.log(widths[index] / before)) > math.log(_WORTH_CHANGING) or (
            term.typical and term.start(settings) + shift != held[term].mean[0]
        ):
            changed.append(term.prior(settings, shift, sigma))
    return changed

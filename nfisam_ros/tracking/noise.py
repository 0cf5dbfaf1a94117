"""The errors of each term, and how they are learned from its residuals."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from nfisam_ros.graph.variables import Array

_WILD_WIDTH = 5.0
"""Sigmas. Wild readings follow Cauchy's law, whose slope still leads a poor guess towards them."""
_PRIOR_READINGS = 3.0
"""The sigma that is usual for a term counts as much as so many of its residuals."""
_PRIOR_OUTLIERS = 4.0
_LEAST_SHARE, _MOST_BLOCKED, _MOST_WILD = 0.005, 0.35, 0.25
_LEAST_EXCESS, _LEAST_SPREAD = 4.0, 2.0
"""Sigmas. Blocked readings that could lie nearer would take half of the good ones for their own."""
_MANY_OUTLIERS = 0.2
"""With this share of outliers, their runs alone decide how many readings are worth one."""
_LONGEST_LAG = 25
"""Rows of a link. An error that lasts longer looks like the beacon's offset, which has a variable of its own."""


@dataclass(frozen=True)
class Errors:
    """A mixture of good readings, blocked ones and wild ones. A prior has only the first."""

    sigma: float
    usual: float = 0.0
    """What learning is drawn towards. Zero if the sigma is given."""
    least: float = 0.0
    blocked: float = 0.0
    wild: float = 0.0
    excess: float = 0.0
    spread: float = 0.0
    signs: tuple[int, ...] = ()
    """Of the excess."""
    lasting: float = 1.0
    """So many readings in a row are worth one, as they share their error."""

    @classmethod
    def learned(cls, usual: float, least: float, signs: tuple[int, ...] = (), wild: float = 0.0) -> "Errors":
        return cls(usual, usual, least, 0.1 * bool(signs), wild, signs=signs)

    def widened(self, sigma: float) -> "Errors":
        return replace(self, sigma=max(self.sigma, sigma))

    def weigh(self, residuals: Array) -> tuple[Array, Array, Array]:
        """Each one's cost in nats, and the precision and the mean of the Gaussian that stands in for the mixture."""
        if not self.wild:
            return (residuals / self.sigma) ** 2 / 2, np.full_like(residuals, self.sigma**-2), 0 * residuals
        good, blocked, wild = self._densities(residuals)
        total, (excess, spread) = good + sum(blocked) + wild, self._blocked
        width = _WILD_WIDTH * self.sigma
        precision = good / self.sigma**2 + sum(blocked) / spread**2 + wild * 2 / (width**2 + residuals**2)
        pull = sum(sign * own for sign, own in zip(self.signs, blocked, strict=True)) * excess / spread**2
        return -np.log(total) / self.lasting, precision / total / self.lasting, pull / precision

    def good_shares(self, residuals: Array) -> Array:
        good, blocked, wild = self._densities(residuals)
        return np.asarray(good / (good + sum(blocked) + wild))

    def refitted(self, residuals: Array, redundancies: Array) -> "Errors":
        """One step of expectation maximisation, with MacKay's count of what the fit has left of each residual."""
        own, shares = self, np.ones(len(residuals))
        if self.wild:
            own, shares = self._with_outliers(residuals), self.good_shares(residuals)
        if not self.usual:
            return own
        left, squares = shares @ redundancies + 1e-9, shares @ residuals**2 + 1e-18
        # The pull acts on the logarithm, as a term may be decades smaller than is usual.
        pull = _PRIOR_READINGS / (_PRIOR_READINGS + left)
        sigma = float(math.sqrt(squares / left) ** (1 - pull) * self.usual**pull)
        return replace(own, sigma=max(sigma, self.least))

    def with_lasting(self, residuals: Array, links: Array, power: float) -> "Errors":
        """The rows of each link come in their order."""
        shares = self.good_shares(residuals)
        # Outliers that come in runs are one event each, and must not outvote the rest by their number.
        runs = 1 + (_lasting(shares - shares.mean(), links) - 1) * min(1.0, (1 - shares.mean()) / _MANY_OUTLIERS)
        return replace(self, lasting=max(_lasting(shares * residuals, links), runs) ** power)

    @property
    def _blocked(self) -> tuple[float, float]:
        return max(self.excess, _LEAST_EXCESS * self.sigma), max(self.spread, _LEAST_SPREAD * self.sigma)

    def _densities(self, residuals: Array) -> tuple[Array, list[Array], Array]:
        (excess, spread), width = self._blocked, _WILD_WIDTH * self.sigma
        blocked = [self.blocked / len(self.signs) * _normal(residuals - sign * excess, spread) for sign in self.signs]
        wild = self.wild * width / math.pi / (width**2 + residuals**2)
        return (1 - self.blocked - self.wild) * _normal(residuals, self.sigma), blocked, wild

    def _with_outliers(self, residuals: Array) -> "Errors":
        good, blocked, wild = self._densities(residuals)
        total, (excess, spread) = good + sum(blocked) + wild, self._blocked
        own = replace(self, wild=float(np.clip((wild / total).mean(), _LEAST_SHARE, _MOST_WILD)))
        if not self.signs:
            return own
        shares, signed = np.array(blocked) / total, np.outer(self.signs, residuals)
        count = shares.sum() + _PRIOR_OUTLIERS
        mean = float((shares * signed).sum() + _PRIOR_OUTLIERS * excess) / count
        variance = float((shares * (signed - mean) ** 2).sum() + _PRIOR_OUTLIERS * spread**2) / count
        share = float(np.clip(shares.sum() / len(residuals), _LEAST_SHARE, _MOST_BLOCKED))
        # A blocked path reads long, and must leave the short side to the good readings.
        return replace(own, blocked=share, excess=max(mean, 1.5 * variance**0.5), spread=variance**0.5)


Noise = Mapping[str, Errors]
"""By the name of the term."""


def _normal(residuals: Array, sigma: float) -> Array:
    return np.asarray(np.exp(-0.5 * np.minimum((residuals / sigma) ** 2, 1000.0)) / (math.sqrt(math.tau) * sigma))


def _lasting(residuals: Array, links: Array) -> float:
    """The integrated autocorrelation within the links, up to where it first vanishes (Geyer, 1992)."""
    total, square = 1.0, residuals @ residuals + 1e-18
    for lag in range(1, min(_LONGEST_LAG, len(residuals))):
        correlation = (residuals[lag:] * residuals[:-lag]) @ (links[lag:] == links[:-lag]) / square
        if correlation < 2 / math.sqrt(len(residuals)):
            break
        total += 2 * correlation
    return total

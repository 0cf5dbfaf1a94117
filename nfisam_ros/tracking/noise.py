"""The errors of each term, and how they are learned from its residuals."""

import math
from collections.abc import Iterable, Mapping, Sequence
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


@dataclass(frozen=True, eq=False)
class Errors:
    """A mixture of good readings, blocked ones and wild ones. A prior has only the first.

    Each array has an entry for each robot, so that one robot's bad readings do not make another's count less.
    """

    sigma: Array
    usual: Array
    """What learning is drawn towards. Zero if the sigma is given."""
    blocked: Array
    wild: Array
    excess: Array
    spread: Array
    lasting: Array
    """So many readings in a row are worth one, as they share their error."""
    least: float
    signs: tuple[int, ...]
    """Of the excess."""
    has_outliers: bool

    @classmethod
    def first(
        cls,
        sigmas: Array,
        least: float = 0.0,
        signs: tuple[int, ...] = (),
        wild: float = 0.0,
        learns: Sequence[bool] | bool = True,
    ) -> "Errors":
        ones = np.ones(len(sigmas))
        shares = ones * 0.1 * bool(signs), ones * wild
        return cls(sigmas, sigmas * np.array(learns), *shares, 0 * ones, 0 * ones, ones, least, signs, wild > 0)

    def of(self, robots: Array) -> "Errors":
        """With an entry for each of these. One entry alone does for all."""
        return self if len(self.sigma) == 1 else self._with(each[robots] for each in self._arrays)

    def followed_by(self, other: "Errors") -> "Errors":
        """With the other's entries for the robots that it lacks."""
        return self._with(
            np.append(ours, theirs[len(ours) :]) for ours, theirs in zip(self._arrays, other._arrays, strict=True)
        )

    def widened(self, sigma: Array | float) -> "Errors":
        return replace(self, sigma=np.maximum(self.sigma, sigma))

    def weigh(self, residuals: Array) -> tuple[Array, Array, Array]:
        """Each one's cost in nats, and the precision and the mean of the Gaussian that stands in for the mixture."""
        if not self.has_outliers:
            return (residuals / self.sigma) ** 2 / 2, 0 * residuals + self.sigma**-2, 0 * residuals
        good, blocked, wild = self._densities(residuals)
        total, (excess, spread) = good + sum(blocked) + wild, self._blocked
        width = _WILD_WIDTH * self.sigma
        precision = good / self.sigma**2 + sum(blocked) / spread**2 + wild * 2 / (width**2 + residuals**2)
        pull = sum(sign * own for sign, own in zip(self.signs, blocked, strict=True)) * excess / spread**2
        return -np.log(total) / self.lasting, precision / total / self.lasting, pull / precision

    def good_shares(self, residuals: Array) -> Array:
        good, blocked, wild = self._densities(residuals)
        return np.asarray(good / (good + sum(blocked) + wild))

    def refitted(self, residuals: Array, redundancies: Array, robots: Array) -> "Errors":
        """One step of expectation maximisation, with MacKay's count of what the fit has left of each residual."""
        own, shares = self, np.ones(len(residuals))
        if self.has_outliers:
            own, shares = self._with_outliers(residuals, robots), self.of(robots).good_shares(residuals)
        left, squares = self._sums(robots, shares * redundancies) + 1e-9, self._sums(robots, shares * residuals**2)
        # The pull acts on the logarithm, as a term may be decades smaller than is usual.
        pull = _PRIOR_READINGS / (_PRIOR_READINGS + left)
        sigma = np.sqrt((squares + 1e-18) / left) ** (1 - pull) * self.usual**pull
        is_learned = (self.usual > 0) & (self._sums(robots) > 0)
        return replace(own, sigma=np.where(is_learned, np.maximum(sigma, self.least), self.sigma))

    def with_lasting(self, residuals: Array, links: Array, robots: Array, power: float) -> "Errors":
        """The rows of each link come in their order."""
        good, lasting = self.of(robots).good_shares(residuals), self.lasting.copy()
        for robot in np.unique(robots):
            own = robots == robot
            shares, outliers = good[own], min(1.0, (1 - good[own].mean()) / _MANY_OUTLIERS)
            # Outliers that come in runs are one event each, and must not outvote the rest by their number.
            runs = 1 + (_lasting(shares - shares.mean(), links[own]) - 1) * outliers
            lasting[robot] = max(_lasting(shares * residuals[own], links[own]), runs) ** power
        return replace(self, lasting=lasting)

    @property
    def _arrays(self) -> tuple[Array, ...]:
        return self.sigma, self.usual, self.blocked, self.wild, self.excess, self.spread, self.lasting

    def _with(self, arrays: Iterable[Array]) -> "Errors":
        sigma, usual, blocked, wild, excess, spread, lasting = arrays
        return Errors(sigma, usual, blocked, wild, excess, spread, lasting, self.least, self.signs, self.has_outliers)

    @property
    def _blocked(self) -> tuple[Array, Array]:
        return np.maximum(self.excess, _LEAST_EXCESS * self.sigma), np.maximum(self.spread, _LEAST_SPREAD * self.sigma)

    def _sums(self, robots: Array, values: Array | None = None) -> Array:
        return np.bincount(robots, values, len(self.sigma))

    def _densities(self, residuals: Array) -> tuple[Array, list[Array], Array]:
        (excess, spread), width = self._blocked, _WILD_WIDTH * self.sigma
        blocked = [self.blocked / len(self.signs) * _normal(residuals - sign * excess, spread) for sign in self.signs]
        wild = self.wild * width / math.pi / (width**2 + residuals**2)
        return (1 - self.blocked - self.wild) * _normal(residuals, self.sigma), blocked, wild

    def _with_outliers(self, residuals: Array, robots: Array) -> "Errors":
        good, blocked, wild = self.of(robots)._densities(residuals)
        total, (excess, spread), rows = good + sum(blocked) + wild, self._blocked, self._sums(robots).clip(1)
        own = replace(self, wild=np.clip(self._sums(robots, wild / total) / rows, _LEAST_SHARE, _MOST_WILD))
        if not self.signs:
            return own
        shares, signed = np.array(blocked) / total, np.outer(self.signs, residuals)
        count = self._sums(robots, shares.sum(0))
        mean = (self._sums(robots, (shares * signed).sum(0)) + _PRIOR_OUTLIERS * excess) / (count + _PRIOR_OUTLIERS)
        squares = self._sums(robots, (shares * (signed - mean[robots]) ** 2).sum(0))
        spread = np.sqrt((squares + _PRIOR_OUTLIERS * spread**2) / (count + _PRIOR_OUTLIERS))
        # A blocked path reads long, and must leave the short side to the good readings.
        excess = np.maximum(mean, 1.5 * spread)
        return replace(own, blocked=np.clip(count / rows, _LEAST_SHARE, _MOST_BLOCKED), excess=excess, spread=spread)


Noise = Mapping[str, Errors]
"""By the name of the term."""


def _normal(residuals: Array, sigma: Array) -> Array:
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

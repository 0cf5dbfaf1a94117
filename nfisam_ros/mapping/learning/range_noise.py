"""The noise of the ranges in a window: their own, what lasts along the path and at a place, and outliers.

What lasts is a Gaussian process for each beacon. The outliers' mixture is fitted by expectation maximisation.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from nfisam_ros.frontend.chain import FactorBuilder, RangeTerms
from nfisam_ros.frontend.noise import SHADOWED_WEIGHT, Noise, Outliers
from nfisam_ros.frontend.roster import beacon_variable
from nfisam_ros.graph.ranges import NullHypothesis
from nfisam_ros.graph.variables import Array
from nfisam_ros.inference.state.particles import Particles
from nfisam_ros.inference.tables import best_residuals
from nfisam_ros.mapping.learning.restricted_likelihood import Blocks, Fit, Prior
from nfisam_ros.mapping.learning.shadows import odds_from_neighbours
from nfisam_ros.settings.schema import is_learned

_LENGTHS = {"path": 0.3, "near": 0.15, "far": 0.5}
"""In typical ranges. Errors are alike over so far along the path, and over so far across the floor on every visit."""
_PASS = 1.5
"""In typical ranges. Further along the path than this, the robot has come back."""
_LASTING_SHARE, _LASTING_PULL, _SHARED_PULL = 0.1, 0.3, 0.5
"""Where the residuals cannot tell, each kind of lasting error has this share of a reading's own variance."""
_AS_GOOD = 1.5
"""A later window that shows a beacon within this factor as well takes the place of the earlier."""
_LARGEST_BLOCK = 400
"""Ranges. A block costs the cube of this."""
_LEAST_REDUNDANCY = 2.0
"""With less, the residuals say nothing of a variance."""
_NOISIER_ERRORS = 3.0
"""Standard errors by which a beacon's variance must exceed the common one to get its own."""
_PRIOR_RANGES, _PRIOR_OUTLIERS = 30.0, 4.0
"""The assumed share and size of the outliers count as much as so many ranges and outliers."""
_MOST_BLOCKED = 0.45
_LEAST_SHARES = 0.02, 0.005
"""Of blocked and of wild ranges. A clean start does not promise that the next aisle is clean too."""


class _Group(NamedTuple):
    """Ranges to one beacon."""

    own: Array
    """Their indices."""
    rows: Array
    slopes: Array
    kernels: Mapping[str, Array]
    in_pass: Array
    """Whether each two are of one pass."""


class RangeNoise:
    """Each range with the target that fits it best."""

    def __init__(self, builder: FactorBuilder, terms: Sequence[RangeTerms], particles: Particles) -> None:
        self.settings, self.before, self.particles = builder.settings, builder.noise, particles
        table, rows, best = best_residuals([each.factor for each in terms], particles.rows, particles.array[:, 0])
        self.values, self.slopes, self.rows = table[:, 0, 0], table[:, 0, 1:], rows
        ids = [each.placed.beacon_ids[target] for each, target in zip(terms, best, strict=True)]
        self.ids, self.beacon = np.unique(ids, return_inverse=True)
        self.factors = np.array([self.before.noisier.get(beacon_id, 1.0) for beacon_id in self.ids])
        self.order = np.argsort(self.beacon, kind="stable")
        self.fixed, self.weight = np.array([self.before.range_split(self.settings, each.placed) for each in terms]).T
        self.fixed = self.fixed + [each.odometry_variance for each in terms]
        self.placed, self.observers = [each.placed for each in terms], [each.factor.observer for each in terms]
        self.typical_distance = max(float(np.median([each.typical_distance for each in self.placed])), 1.0)
        stated = [each.sigma**2 for each in self.placed]
        self.first = max(stated) if all(stated) else self.before.first_variance(self.settings, self.typical_distance)
        self.most = self.first if all(stated) else np.inf
        self.shared = self.first if self.before.shared_variance is None else self.before.shared_variance
        self.groups = self._groups()
        # The likelihood is flat in a variance that is far too small, so the search begins no lower than the prior.
        least = _LASTING_SHARE * self._reading_variance
        kinds = _LENGTHS if is_learned(self.settings.range.correlation) else ()
        self.lasting = {name: max(self.before.lasting.get(name, 0.0), least) for name in kinds}
        probability = self.settings.range.outlier_probability
        self.assumed = Outliers.assumed(self.settings, np.sqrt(self.first))
        self.outliers = self.before.outliers or self.assumed if is_learned(probability) else None
        wild = (self.assumed.of(each.placed, each.factor.sigma)[1] for each in terms)
        self.wild_sigma, self.wild_bias = np.array([(null.sigma, null.bias) for null in wild]).T
        self.is_shadowed = np.array([each in self.before.shadowed for each in self.placed])
        self.errors, self.prediction_variances = self.values, np.zeros(len(terms))
        self.shares = self._shares()

    def blocks(self) -> list[Blocks]:
        """A range that may be an outlier gets a further variance, which no component has to explain."""
        fixed = self.fixed + self._variance * (1 - self.shares[0]) ** 2 / (self.shares[0] + 1e-9)
        return [
            Blocks(
                self.values[None, own, None],
                slopes,
                rows,
                np.diag(fixed[own])[None],
                {
                    "shared": np.diag(self._shared[own])[None],
                    **{name: variance * kernels[name][None] for name, variance in self.lasting.items()},
                },
            )
            for own, rows, slopes, kernels, _ in self.groups
        ]

    def priors(self) -> dict[str, Prior]:
        usual = _LASTING_SHARE * self._reading_variance
        lasting = {name: Prior(variance / usual, _LASTING_PULL) for name, variance in self.lasting.items()}
        return {"shared": Prior(self.shared / self.first, _SHARED_PULL), **lasting}

    def refit(self, fit: Fit, changes: Mapping[str, float]) -> None:
        """The fit's first groups must be these `blocks`."""
        pulls, left, gains = np.zeros((3, len(self.values)))
        for group, solved in zip(self.groups, fit.solved, strict=False):
            pulls[group.own], left[group.own] = solved.pulls[0, :, 0], solved.left[0].diagonal()
            gains[group.own] = ((solved.gain[0] @ fit.among(group.rows)[0]) * group.slopes[0]).sum(1)
        spread = (self.slopes[:, None] @ fit.among(self.rows) @ self.slopes[..., None])[:, 0, 0]
        # Each is judged by what the others predict of it, less its own pull on the estimate.
        redundancy = np.maximum(1 - np.minimum(self.shares[0] * spread / self._variance, gains.clip(0)), 1e-9)
        self.errors = (self.values + (self.slopes * fit.step[self.rows]).sum(1)) / redundancy
        self.prediction_variances = spread / redundancy
        squares, redundancies = (np.bincount(self.beacon, self._shared * each) + 1e-9 for each in (pulls**2, left))
        own = self.shared * self.factors * squares / redundancies
        self.shared = min(self.shared * changes["shared"], self.most)
        self.lasting = {name: variance * changes[name] for name, variance in self.lasting.items()}
        is_noisier = own > self.shared * (1 + _NOISIER_ERRORS * np.sqrt(2 / redundancies.clip(_LEAST_REDUNDANCY)))
        self.factors = np.where(is_noisier & (redundancies > _LEAST_REDUNDANCY), own / self.shared, 1.0)
        self.shares = self._shares()
        if self.outliers:
            self.outliers = self._fitted_outliers(self.outliers.blocked)

    def noise(self, fit: Fit) -> Noise:
        in_runs = compress(self.placed, self.is_likely_blocked & (self.shares[1] > 0.5))
        factors = {**self.before.noisier, **dict(zip(self.ids.tolist(), self.factors.tolist(), strict=True))}
        # A matrix of positive entries is at most the diagonal of its rows' sums.
        sums = (
            variance * np.vdot(each.kernels[name], each.in_pass)
            for each in self.groups
            for name, variance in self.lasting.items()
        )
        return replace(
            self.before,
            shared_variance=self.shared,
            noisier={beacon_id: factor for beacon_id, factor in factors.items() if factor > 1},
            shadowed=self.before.shadowed.union(in_runs),
            lasting=self.lasting,
            lasting_variance=float(sum(sums)) / len(self.values),
            place_errors=self._place_errors(fit) if self.lasting else {},
            outliers=self.outliers,
        )

    def _groups(self) -> list[_Group]:
        metres = np.array([each.at.metres for each in self.placed]) / self.typical_distance
        places = self.particles.positions(self.observers)[:, 0] / self.typical_distance
        heights = np.array([each.at.height for each in self.placed]) / self.typical_distance
        groups = []
        for whole in np.split(self.order, np.flatnonzero(np.diff(self.beacon[self.order])) + 1):
            for own in np.array_split(whole, 1 + len(whole) // _LARGEST_BLOCK):
                rows, columns = np.unique(self.rows[own], return_inverse=True)
                slopes = np.zeros((len(own), len(rows)))
                np.add.at(slopes, (np.arange(len(own))[:, None], columns.reshape(len(own), -1)), self.slopes[own])
                along, apart, above = (np.abs(each[own] - each[own, None]) for each in (metres, places, heights))
                kernels = {name: np.exp(-0.5 * (apart**2 + above**2) / _LENGTHS[name] ** 2) for name in ("near", "far")}
                kernels["path"] = np.exp(-along / _LENGTHS["path"])
                groups.append(_Group(own, rows[None], slopes[None], kernels, along < _PASS))
        return groups

    def _place_errors(self, fit: Fit) -> dict[str, tuple[float, float]]:
        """How far the errors of places move each beacon against the path. A beacon keeps its best window's."""
        rows, poses = self.particles.rows, list(dict.fromkeys(self.observers))
        arms, at = self.particles.positions(poses)[:, 0], np.array([rows[pose] for pose in poses])
        centre, beacons = arms.mean(), [beacon_variable(each) for each in self.ids]
        # Each beacon's shift as x + iy, less the shift and the turn of the path.
        turn = (arms - centre).conj() / (np.square(np.abs(arms - centre)).sum() + 1e-9)
        levers = 1j * (self.particles.positions(beacons) - centre)
        shifts = np.zeros((len(beacons), len(fit.step)), complex)
        shifts[:, at], shifts[:, at + 1] = -1 / len(at) - levers * turn.imag, -1j / len(at) - levers * turn.real
        for line, beacon in zip(shifts, beacons, strict=True):
            line[rows[beacon] : rows[beacon] + 2] = 1, 1j
        both = np.vstack([shifts.real, shifts.imag])
        moved, variances = both @ fit.covariance, np.zeros(len(both))
        for group, solved in zip(self.groups, fit.solved, strict=False):
            by_errors = moved[:, group.rows[0]] @ solved.gain[0].T
            kernel = sum(self.lasting[name] * group.kernels[name] for name in ("near", "far"))
            variances += (by_errors @ kernel * by_errors).sum(1)
        sigmas, spreads = (np.sqrt(each.reshape(2, -1).mean(0)).tolist() for each in (variances, (moved * both).sum(1)))
        found = dict(self.before.place_errors)
        for beacon_id, sigma, spread in zip(self.ids.tolist(), sigmas, spreads, strict=True):
            if spread < _AS_GOOD * found.get(beacon_id, (0.0, np.inf))[1]:
                found[beacon_id] = sigma, spread
        return found

    @property
    def _reading_variance(self) -> float:
        return self.shared + self.before.white_variance

    @property
    def _shared(self) -> Array:
        return np.asarray(self.weight * self.shared * self.factors[self.beacon])

    @property
    def _variance(self) -> Array:
        return np.asarray(self.fixed + self._shared + sum(self.lasting.values()))

    def _shares(self) -> Array:
        """The belief that each range is usual, blocked or wild, shape (3, ranges)."""
        blocked, wild_weight = (self.outliers or self.assumed).blocked, (self.outliers or self.assumed).wild_weight
        sigma = np.sqrt(self._variance)
        bias, spread = (blocked.bias, blocked.sigma) if self.outliers else (2 * sigma, 3 * sigma)
        parts: list[tuple[Any, Any]] = [(0.0, sigma), (bias, spread), (self.wild_bias, self.wild_sigma)]
        usual, long, wild = (
            -0.5
            * (
                np.log(own**2 + self.prediction_variances)
                + (self.errors - mean) ** 2 / (own**2 + self.prediction_variances)
            )
            for mean, own in parts
        )
        usual, wild = usual + np.log(1 - wild_weight), wild + np.log(wild_weight + 1e-300)
        odds = np.full(len(long), -np.inf)
        if blocked.weight:
            stepped = self.is_shadowed * np.log(SHADOWED_WEIGHT / (1 - SHADOWED_WEIGHT) / blocked.weight)
            ratios = (long - np.logaddexp(usual, wild) + stepped)[self.order]
            odds[self.order] = odds_from_neighbours(ratios, np.diff(self.beacon[self.order]) == 0, blocked.weight)
            odds += stepped
        self.is_likely_blocked = odds > 0
        terms = np.array([usual, long + odds, wild])
        return np.asarray(np.exp(terms - np.logaddexp.reduce(terms)))

    def _fitted_outliers(self, blocked: NullHypothesis) -> Outliers:
        assumed, (_, is_blocked, is_wild) = self.assumed, self.shares
        counts = np.array([is_blocked.sum(), is_wild.sum()])
        counts += _PRIOR_RANGES * np.array([assumed.blocked.weight, assumed.wild_weight])
        blocked_weight, wild_weight = np.clip(counts / (len(is_wild) + _PRIOR_RANGES), _LEAST_SHARES, _MOST_BLOCKED)
        # A range that the others predict badly says little of how long it reads.
        gain = blocked.sigma**2 / (blocked.sigma**2 + self.prediction_variances)
        excess, unsure = blocked.bias + gain * (self.errors - blocked.bias), gain * self.prediction_variances
        total = is_blocked.sum() + _PRIOR_OUTLIERS
        bias = (is_blocked @ excess + _PRIOR_OUTLIERS * assumed.blocked.bias) / total
        variance = (is_blocked @ ((excess - bias) ** 2 + unsure) + _PRIOR_OUTLIERS * assumed.blocked.sigma**2) / total
        sigma = np.sqrt(max(variance, 4 * float(np.median(self._variance))))
        if not is_learned(given := self.settings.range.blocked_excess) and given:
            return Outliers(replace(assumed.blocked, weight=float(blocked_weight)), float(wild_weight))
        # A blocked path reads long. Free to cover both tails, it would leave the usual noise only the narrow core.
        return Outliers(
            NullHypothesis(float(blocked_weight), float(sigma), float(max(bias, sigma))), float(wild_weight)
        )

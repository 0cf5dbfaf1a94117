"""Estimating the sensors' variances from the residuals of a stretch of path.

This is restricted maximum likelihood by Foerstner's iteration (1979): each variance is scaled by its squared residuals
over its redundancy. The outliers' mixture is fitted alongside by expectation maximisation.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
from scipy.linalg import lapack
from scipy.special import ndtr

from nfisam_ros.frontend.chain import FactorBuilder, MotionTerms, RangeTerms
from nfisam_ros.frontend.noise import SHADOWED_WEIGHT, Noise, Outliers
from nfisam_ros.graph.measurement import Factor
from nfisam_ros.graph.ranges import NullHypothesis
from nfisam_ros.graph.variables import Array, Beacon, Samples
from nfisam_ros.inference.gaussian.least_squares import cholesky
from nfisam_ros.inference.gaussian.linearisation import Linearisation, Quadratic, can_linearise
from nfisam_ros.inference.kernels.rows import FIRST_ROW
from nfisam_ros.inference.state.particles import Particles
from nfisam_ros.inference.tables import best_residuals
from nfisam_ros.mapping.learning.shadows import odds_from_neighbours
from nfisam_ros.settings.schema import is_learned

_ITERATIONS = 8
"""Each round goes on from the last, so none has to converge."""
_LEAST_REDUNDANCY = 2.0
"""With less, the residuals say nothing of a variance."""
_LARGEST_CHANGE = 10.0
"""In one iteration, as a factor of the variance."""
_BEYOND_ROUNDING = 1.001
"""A variance that is more than this times its first value got there on evidence."""
_NOISIER_ERRORS = 3.0
"""Standard errors by which a beacon's variance must exceed the common one to get its own."""
_BROKEN_SIGMAS = 30.0
"""Odometry that misses by this much was cut by a repair, and is no sample of its noise."""
_BEACON_SIGMA, _FREE_SIGMA = 0.3, 100.0
"""In typical ranges. Such faint priors hold a beacon on its ring, and a stretch of path in the world."""
_PRIOR_RANGES, _PRIOR_OUTLIERS = 30.0, 4.0
"""The assumed share and size of the outliers count as much as so many ranges and outliers."""
_MOST_BLOCKED = 0.45
_LEAST_SHARES = 0.02, 0.005
"""Of blocked and of wild ranges. A clean start does not promise that the next aisle is clean too."""
_PATCH_SHARE = 0.3
"""Of the typical range. A beacon's errors may be alike over a patch of floor this wide, on every visit."""
_PERSISTENCE_ERRORS, _MOST_PERSISTENCE = 1.0, 4.0
"""Errors must be alike by so many standard errors for that to count. A range keeps at least a quarter."""
_HIDDEN_SIGMAS, _HIDDEN_WEIGHT = 3.0, 40.0
"""A shadow within so many sigmas passes for noise, though it reads long on every visit. The variance grows by this
weight times the share of such ranges, which halves the overconfidence in simulated halls with noisy ranges."""
_SEEN_SHARES = {"translation": 2 / 3, "rotation": 1.0, "height": 2 / 3}
"""Of each variance, what the ranges show. Those of one keyframe give the mean position over a stretch of path, and the
steps between such means of a random walk have two thirds of its variance. Rotation shows only over many stretches."""


def learn_noise(builder: FactorBuilder, point: Samples) -> Noise:
    """Improve the builder's noise from how its factors fit about a point, whose arrays have one row each."""
    factors = [f for f in builder.factors if can_linearise(f) and all(v in point for v in f.variables)]
    present = set(factors)
    range_terms = [terms for terms in builder.range_terms if terms.factor in present]
    if not range_terms:
        return builder.noise
    particles = Particles.of(point, 1, dict.fromkeys(variable for factor in factors for variable in factor.variables))
    kinds: dict[type, list[MotionTerms]] = defaultdict(list)
    for terms in builder.motion_terms:
        if terms.factor in present:
            kinds[type(terms.factor)].append(terms)
    ranges, motions = _Ranges(builder, range_terms, particles), [_Motions(each, particles) for each in kinds.values()]
    modelled: set[Factor] = {terms.factor for terms in range_terms}
    modelled.update(terms.factor for terms in builder.motion_terms)
    fixed = Linearisation((f for f in factors if f not in modelled), particles.rows)(particles.array[:, 0])
    prior_sigmas = np.full(len(particles.array), _FREE_SIGMA)
    for beacon in (variable for variable in particles if isinstance(variable, Beacon)):
        prior_sigmas[particles.rows[beacon] :][: Beacon.dim] = _BEACON_SIGMA
    fixed.hessian[np.diag_indices(len(prior_sigmas))] += (
        prior_sigmas * max(range_terms[-1].placed.typical_distance, 1.0)
    ) ** -2

    before = dict(
        zip(("translation", "rotation", "height"), builder.noise.odometry_factors(builder.settings), strict=True)
    )
    free = _learned_motion_parts(builder)
    seen = {name: share if name in free else 1.0 for name, share in _SEEN_SHARES.items()}
    scales = dict(seen)
    for _ in range(_ITERATIONS):
        whole = fixed.copy()
        ranges.add_to(whole)
        for each in motions:
            each.add_to(whole, scales)
        covariance = np.zeros_like(whole.hessian)
        lower = np.tril(lapack.dpotri(cholesky(whole.hessian[FIRST_ROW:, FIRST_ROW:]), lower=True)[0])
        covariance[FIRST_ROW:, FIRST_ROW:] = lower + np.tril(lower, -1).T
        step = -covariance @ whole.gradient
        ranges.refit(step, covariance)
        for name, (squares, redundancy) in _summed([each.scores(scales, step, covariance) for each in motions]).items():
            if name in free:
                variance = _upper_estimate(before[name] * scales[name], squares, redundancy, seen[name])
                scales[name] = variance / before[name]
    translation, rotation, height = (before[name] * scales[name] / seen[name] for name in before)
    return replace(ranges.noise(), translation=translation, rotation=rotation, height=height)


def _learned_motion_parts(builder: FactorBuilder) -> set[str]:
    """Those that a change of `Noise` has any effect on."""
    factors = Noise(translation=2.0, rotation=2.0, height=2.0).odometry_factors(builder.settings)
    return {name for name, factor in zip(("translation", "rotation", "height"), factors, strict=True) if factor != 1.0}


def _summed(scores: Sequence[dict[str, Array]]) -> dict[str, Array]:
    return {name: np.sum([each[name] for each in scores if name in each], 0) for own in scores for name in own}


def _upper_estimate(variance: float, squares: float, redundancy: float, first: float) -> float:
    """One step towards the largest variance that the residuals allow, at one standard error.

    What the drive cannot tell thus stays as wide as it began, at `first`. It goes beyond only on evidence.
    """
    error = np.sqrt(2 * max(redundancy, _LEAST_REDUNDANCY))
    change = float(np.clip((squares + error) / max(redundancy, 1e-9), 1 / _LARGEST_CHANGE, _LARGEST_CHANGE))
    if squares > redundancy + error or variance > _BEYOND_ROUNDING * first:
        return variance * min(change, (squares + error) / max(redundancy, _LEAST_REDUNDANCY))
    return min(variance * change, max(variance, first))


def _spread(covariance: Array, rows: Array, slopes: Array) -> Array:
    """The covariance of each factor's predictions. `rows` is (factors, width) and `slopes` (factors, dim, width)."""
    return np.asarray(slopes @ covariance[rows[:, :, None], rows[:, None, :]] @ slopes.transpose(0, 2, 1))


class _Motions:
    """Odometry's factors of one kind, whitened by the covariances that they were made with."""

    def __init__(self, terms: Sequence[MotionTerms], particles: Particles) -> None:
        table, rows, _ = best_residuals([each.factor for each in terms], particles.rows, particles.array[:, 0])
        whitening = np.array([each.factor.whitening for each in terms])
        table = whitening @ table
        kept = np.abs(table[..., 0]).max(1) < _BROKEN_SIGMAS
        self.table, self.rows = table[kept], rows[kept]
        self.values, self.slopes = self.table[..., :1], self.table[..., 1:]
        parts = {name: np.array([each.parts[name] for each in terms]) for name in terms[0].parts}
        self.parts = {name: (whitening @ part @ whitening.transpose(0, 2, 1))[kept] for name, part in parts.items()}

    def add_to(self, quadratic: Quadratic, scales: dict[str, float]) -> None:
        whitening = np.linalg.inv(np.linalg.cholesky(self._covariances(scales)))
        quadratic.add_squares(whitening @ self.table, self.rows, np.ones(len(self.rows)))

    def scores(self, scales: dict[str, float], step: Array, covariance: Array) -> dict[str, Array]:
        """For each part, its share of the squared residuals and of the redundancy."""
        precision = np.linalg.inv(self._covariances(scales))
        pull = precision @ (self.values + self.slopes @ step[self.rows][..., None])
        left = precision - precision @ _spread(covariance, self.rows, self.slopes) @ precision
        return {
            name: scales[name] * np.array([(pull * (part @ pull)).sum(), (left * part).sum()])
            for name, part in self.parts.items()
        }

    def _covariances(self, scales: dict[str, float]) -> Array:
        return np.asarray(
            np.eye(self.values.shape[1]) + sum((scales[name] - 1) * part for name, part in self.parts.items())
        )


class _Ranges:
    """Each range with the target that fits it best. It is judged by what the other factors predict of it."""

    def __init__(self, builder: FactorBuilder, terms: Sequence[RangeTerms], particles: Particles) -> None:
        self.settings, self.before = builder.settings, builder.noise
        self.table, self.rows, best = best_residuals(
            [each.factor for each in terms], particles.rows, particles.array[:, 0]
        )
        self.values, self.slopes = self.table[:, 0, 0], self.table[:, 0, 1:]
        ids = [each.placed.beacon_ids[target] for each, target in zip(terms, best, strict=True)]
        self.ids, self.beacon = np.unique(ids, return_inverse=True)
        self.factors = np.array([self.before.noisier.get(beacon_id, 1.0) for beacon_id in self.ids])
        self.order = np.argsort(self.beacon, kind="stable")
        self.fixed, self.weight = np.array([self.before.range_split(self.settings, each.placed) for each in terms]).T
        self.fixed = self.fixed + [each.odometry_variance for each in terms]

        newest = terms[-1].placed
        places = particles.positions(each.factor.observer for each in terms)[:, 0]
        cells = np.floor(np.array([places.real, places.imag]) / (_PATCH_SHARE * max(newest.typical_distance, 1.0)))
        self.patch = np.unique(np.vstack([self.beacon, cells]), axis=1, return_inverse=True)[1].ravel()
        stated = [each.placed.sigma**2 for each in terms]
        self.first = max(stated) if all(stated) else self.before.first_variance(self.settings, newest.typical_distance)
        self.most = self.first if all(stated) else np.inf
        self.shared = self.first if self.before.shared_variance is None else self.before.shared_variance
        probability = self.settings.range.outlier_probability
        self.assumed = Outliers.assumed(probability, np.sqrt(self.first))
        self.outliers = self.before.outliers or self.assumed if is_learned(probability) else None
        wild = (self.assumed.of(each.placed, each.factor.sigma)[1] for each in terms)
        self.wild_sigma, self.wild_bias = np.array([(null.sigma, null.bias) for null in wild]).T
        self.placed = [each.placed for each in terms]
        self.is_shadowed = np.array([each.placed in self.before.shadowed for each in terms])
        self.errors, self.prediction_variances = self.values, np.zeros(len(terms))
        self.shares = self._shares()

    def add_to(self, quadratic: Quadratic) -> None:
        quadratic.add_squares(self.table, self.rows, self._precision)

    def refit(self, step: Array, covariance: Array) -> None:
        spread = _spread(covariance, self.rows, self.slopes[:, None])[:, 0, 0]
        redundancy = np.maximum(1 - self._precision * spread, 1e-9)
        self.errors, self.prediction_variances = (
            (self.values + (self.slopes * step[self.rows]).sum(1)) / redundancy,
            spread / redundancy,
        )
        self.shares = self._shares()
        total = self._variance + self.prediction_variances
        weights = self.shares[0] * self.weight * self.shared * self.factors[self.beacon] / total
        redundancies = np.bincount(self.beacon, weights) + 1e-9
        own = self.shared * self.factors * np.bincount(self.beacon, weights * self.errors**2 / total) / redundancies
        self.shared = min(
            _upper_estimate(self.shared, weights @ (self.errors**2 / total), weights.sum(), self.first), self.most
        )
        is_noisier = own > self.shared * (1 + _NOISIER_ERRORS * np.sqrt(2 / redundancies))
        self.factors = np.where(is_noisier & (redundancies > _LEAST_REDUNDANCY), own / self.shared, 1.0)
        if self.outliers:
            self.outliers = self._fitted_outliers(self.outliers.blocked)

    def noise(self) -> Noise:
        in_runs = compress(self.placed, self.is_likely_blocked & (self.shares[1] > 0.5))
        shadowed = self.before.shadowed.union(in_runs)
        factors = {**self.before.noisier, **dict(zip(self.ids.tolist(), self.factors.tolist(), strict=True))}
        noisier = {beacon_id: factor for beacon_id, factor in factors.items() if factor > 1}
        return replace(
            self.before,
            shared_variance=self.shared,
            noisier=noisier,
            shadowed=shadowed,
            persistence=self._persistence,
            outliers=self.outliers,
        )

    @property
    def _persistence(self) -> float:
        """The largest design effect: of errors that follow each other, that share a patch, or that hide shadows."""
        white = self.shares[0] * self.errors / np.sqrt(self._variance + self.prediction_variances)
        series, sums, squares = white[self.order], np.bincount(self.patch, white), white @ white + 1e-9
        correlation = series[1:] @ series[:-1] / squares - _PERSISTENCE_ERRORS / np.sqrt(len(white))
        by_patch = sums @ sums / squares - _PERSISTENCE_ERRORS * np.sqrt(2 / len(sums))
        effects = (1 + correlation) / (1 - correlation), by_patch, 1 + _HIDDEN_WEIGHT * self._hidden_share
        return float(min(max(effects), _MOST_PERSISTENCE))

    @property
    def _hidden_share(self) -> float:
        """Of the ranges, those that are blocked by too little to be told from good ones."""
        if not self.outliers:
            return 0.0
        blocked, reach = self.outliers.blocked, _HIDDEN_SIGMAS * np.sqrt(np.median(self._variance))
        return float(self.shares[1].mean() * ndtr((reach - blocked.bias) / blocked.sigma))

    @property
    def _variance(self) -> Array:
        return np.asarray(self.fixed + self.weight * self.shared * self.factors[self.beacon])

    @property
    def _precision(self) -> Array:
        return np.asarray(self.shares[0] / self._variance)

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
        # A blocked path reads long. Free to cover both tails, it would leave the usual noise only the narrow core.
        return Outliers(
            NullHypothesis(float(blocked_weight), float(sigma), float(max(bias, sigma))), float(wild_weight)
        )

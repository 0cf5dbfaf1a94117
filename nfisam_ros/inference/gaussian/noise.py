"""The noise of many ranges at once, as iteratively reweighted least squares sees it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nfisam_ros.graph.factors import LOG_SQRT_TWO_PI, log_of_weights
from nfisam_ros.graph.ranges import Range
from nfisam_ros.graph.variables import Array

_LEAST_LOG_SHARE = -50.0
_WEIGHTLESS = 0.0, 1.0, 0.0


class Weighting(NamedTuple):
    """Each residual's log-likelihood, and the Gaussian that touches it from below at that residual."""

    log_likelihood: Array
    precision: Array
    error: Array
    """The residual less the bias that is expected of it."""


@dataclass(frozen=True, eq=False)
class RangeNoise:
    """Arrays are (components, ranges). The first component is the usual noise, and the rest are null hypotheses."""

    log_weight: Array
    variance: Array
    bias: Array

    @classmethod
    def of(cls, ranges: Sequence[Range]) -> "RangeNoise":
        tables = [factor.noise for factor in ranges]
        most = max(map(len, tables))
        padded = [each if len(each) == most else [*each, *[_WEIGHTLESS] * (most - len(each))] for each in tables]
        weight, sigma, bias = np.array(padded).T
        # Padding borrows the usual noise, so that it never explains a residual that the usual noise cannot.
        return cls(log_of_weights(weight), np.where(weight > 0, sigma, sigma[0]) ** 2, bias)

    def weigh(self, residual: Array, doubt: Array | float = 0.0) -> Weighting:
        """Weigh residuals of shape (..., ranges), which are themselves uncertain by the variance `doubt`.

        The result has the residuals' precision.
        """
        shape = len(self.bias), *[1] * (residual.ndim - 1), -1
        log_weight, own_variance, bias = (
            part.reshape(shape).astype(residual.dtype) for part in (self.log_weight, self.variance, self.bias)
        )
        variance, error = own_variance + np.asarray(doubt, residual.dtype), residual - bias
        inverse = 1 / variance
        terms = log_weight - LOG_SQRT_TWO_PI - 0.5 * error * error * inverse
        if len(terms) == 1:
            return Weighting(
                terms[0] - 0.5 * np.log(variance[0]), np.broadcast_to(inverse[0], residual.shape), error[0]
            )
        peak = terms.max(0)
        # The floor spares the exponential its slow path, on which it underflows.
        shares = np.exp(np.maximum(terms - peak, _LEAST_LOG_SHARE)) * np.sqrt(inverse)
        total, precisions = shares.sum(0), shares * inverse
        precision = precisions.sum(0)
        return Weighting(peak + np.log(total), precision / total, (precisions * error).sum(0) / precision)

"""A surveyed beacon with one range, integrated out in closed form."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from numpy.random import Generator
from scipy.special import i0e

from nfisam_ros.graph.measurement import LOG_SQRT_TWO_PI, log_of_weights
from nfisam_ros.graph.roles import Anchor, Ranging
from nfisam_ros.graph.variables import Array, Samples, Variable
from nfisam_ros.inference.state.messages import Message


@dataclass(eq=False)
class SurveyedRange(Message):
    """The likelihood of the observer. The chart is that pose in the world.

    The survey must be round, and narrow beside the range. It then only widens the range's noise.
    """

    prior: Anchor
    factor: Ranging

    def evaluate(self, local: Array, with_gradient: bool) -> tuple[Array, Array | None]:
        place = self.factor.ring({self.factor.observer: local.T})[0]
        sensor = np.array([place.real, place.imag])
        apart = sensor - self.prior.mean[:, None]
        terms, pulls, span = self.components(np.square(apart).sum(0))
        total = np.logaddexp.reduce(terms)
        if not with_gradient:
            return total, None
        (x, y), (arm_x, arm_y) = (np.exp(terms - total) * pulls).sum(0) * apart / span, sensor - local[:2]
        return total, np.array([x, y, y * arm_x - x * arm_y])

    @cached_property
    def survey_variance(self) -> float:
        return float(self.prior.covariance[0, 0])

    def components(self, squared_distance: Array) -> tuple[Array, Array, Array]:
        """Return each noise component's log-likelihood and its slope in the mean distance, and that distance."""
        weight, sigma, bias = self.factor.noise.T[..., None]
        # Doubt across the line of sight lengthens the mean distance, as a height would.
        span, variance = np.sqrt(squared_distance + self.survey_variance), sigma**2 + self.survey_variance
        error = self.factor.distance - bias - span
        terms = log_of_weights(weight) - LOG_SQRT_TWO_PI - 0.5 * (np.log(variance) + error**2 / variance)
        return terms, error / variance, span


@dataclass(eq=False)
class SurveyedBeacon:
    """The beacon given its observer: normal in the distance from the sensor, and von Mises in the bearing."""

    message: SurveyedRange
    kind: ClassVar[str] = "survey"

    def sample(self, values: Samples, count: int, rng: Generator | None) -> dict[Variable, Array]:
        """With no generator, take the centre of the likeliest component."""
        sensor, apart, log_weights, means, spreads = self._given(values)
        chosen = (log_weights if rng is None else log_weights + rng.gumbel(size=log_weights.shape)).argmax(0)
        radius, bearing = means[chosen, np.arange(count)], np.angle(apart)
        if rng is not None:
            radius = np.abs(radius + spreads[chosen, 0] * rng.standard_normal(count))
            bearing = rng.vonmises(bearing, radius * np.abs(apart) / self.message.survey_variance)
        place = sensor + radius * np.exp(1j * bearing)
        return {self.message.prior.variable: np.column_stack([place.real, place.imag])}

    def log_density(self, values: Samples) -> Array:
        sensor, apart, log_weights, means, spreads = self._given(values)
        arm = values[self.message.prior.variable] @ [1, 1j] - sensor
        radial = log_weights - 0.5 * ((np.abs(arm) - means) / spreads) ** 2 - np.log(spreads) - LOG_SQRT_TWO_PI
        product = arm * apart.conjugate() / self.message.survey_variance
        around = product.real - np.abs(product) - np.log(2 * np.pi * i0e(np.abs(product)) * np.abs(arm))
        return np.asarray(np.logaddexp.reduce(radial) + around)

    def _given(self, values: Samples) -> tuple[Array, Array, Array, Array, Array]:
        """Return the sensor and the survey's offset from it, as x + iy, then the components of the distance."""
        message = self.message
        sensor = message.factor.ring(values)[0]
        apart = complex(*message.prior.mean) - sensor
        terms, pulls, span = message.components(np.abs(apart) ** 2)
        spreads = (message.factor.noise[:, 1:2] ** -2 + 1 / message.survey_variance) ** -0.5
        return sensor, apart, terms - np.logaddexp.reduce(terms), span + message.survey_variance * pulls, spreads

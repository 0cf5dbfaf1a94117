"""The range factor, with its ambiguity, its outliers and the geometry of the sensor."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from itertools import repeat
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

from nfisam_ros.errors import InputError
from nfisam_ros.graph import se2
from nfisam_ros.graph.factors import normalized_weights
from nfisam_ros.graph.measurement import LOG_SQRT_TWO_PI, Packed, Residual, log_of_weights, pack, require_kind
from nfisam_ros.graph.model import model
from nfisam_ros.graph.mounting import slant, squared_rise
from nfisam_ros.graph.roles import Ranging
from nfisam_ros.graph.tag import TagErrors, TagMotion, bearing_error, displacement, dot
from nfisam_ros.graph.variables import Altitude, Array, Beacon, Mounting, Pose, Samples, Scalar, SquaredHeight, Variable
from nfisam_ros.jit import unit

_BARE, _AT_REST, _ONE = Mounting(), TagMotion(), np.ones((1, 1))


def _from_observer(
    x: Any, y: Any, yaw: Any, scale: Any, offset: Any, altitude: Any,
    distance: Any, given_scale: Any, ahead: Any, left: Any, given_height: Any,
) -> tuple[Any, ...]:  # fmt: skip
    """The sensor's x and y, the corrected reading, and the level of the target above the sensor, with their slopes."""
    arm = (ahead + 1j * left) * unit(yaw)
    return (
        (x + arm.real, 1.0, 0.0, -arm.imag, 0.0, 0.0, 0.0),
        (y + arm.imag, 0.0, 1.0, arm.real, 0.0, 0.0, 0.0),
        ((scale + given_scale) * distance + offset, 0.0, 0.0, 0.0, distance, 1.0, 0.0),
        (given_height - altitude, 0.0, 0.0, 0.0, 0.0, 0.0, -1.0),
    )


_sightline = model(3, 1, 1, 1, compiled=True)(_from_observer)


@model(3, 2, 1, 1, 1, 1, 1, compiled=True, scale_column=5)
def _range(
    x: Any, y: Any, yaw: Any, to_x: Any, to_y: Any, scale: Any, offset: Any, altitude: Any, height: Any,
    own_offset: Any, distance: Any, given_scale: Any, ahead: Any, left: Any, given_height: Any, is_squared: Any,
) -> tuple[Any, ...]:  # fmt: skip
    sensor_x, sensor_y, reading, base = _from_observer(
        x, y, yaw, scale, offset, altitude, distance, given_scale, ahead, left, given_height
    )
    square, by_base, by_height = squared_rise(base[0], height, is_squared > 0)
    east, north = to_x - sensor_x[0], to_y - sensor_y[0]
    span, by_plan, by_square = slant(east * east + north * north, square)
    east, north = east * by_plan, north * by_plan
    by_yaw, excess = east * sensor_x[3] + north * sensor_y[3], reading[0] + own_offset - span
    return ((excess, east, north, by_yaw, -east, -north, distance, 1, by_base * by_square, -by_height * by_square, 1),)


_full_range = _range.function


@model(3, 2, compiled=True)
def _bare_range(x: Any, y: Any, yaw: Any, to_x: Any, to_y: Any, distance: Any, height: Any) -> tuple[Any, ...]:
    """The same with no lever and no scalars, of which the compiler then leaves nothing."""
    ((excess, east, north, _, _, _, _, _, _, _, _),) = _full_range(
        x, y, 0.0, to_x, to_y, 0.0, 0.0, 0.0, 0.0, 0.0, distance, 1.0, 0.0, 0.0, height, 0.0
    )
    return ((excess, east, north, 0, -east, -north),)


def _from_erring_tag(
    x: Any, y: Any, yaw: Any, scale: Any, offset: Any, altitude: Any, further: Any, aside: Any, latency: Any,
    distance: Any, given_scale: Any, ahead: Any, left: Any, given_height: Any, facing_x: Any, facing_y: Any,
    double_x: Any, double_y: Any, speed_x: Any, speed_y: Any, climb_rate: Any, applied: Any,
) -> tuple[Any, ...]:  # fmt: skip
    """As `_from_observer`, for a tag whose place and latency are variables."""
    facing, velocity, delay, turn = facing_x + 1j * facing_y, speed_x + 1j * speed_y, latency - applied, unit(yaw)
    arm = ahead + 1j * left + displacement(further + 1j * aside, delay, facing, velocity)
    east, north, reading, base = _from_observer(
        x, y, yaw, scale, offset, altitude, distance, given_scale, arm.real, arm.imag, given_height + climb_rate * delay
    )
    facing, velocity = facing * turn, velocity * turn
    return (
        (*east, facing.real, -facing.imag, -velocity.real),
        (*north, facing.imag, facing.real, -velocity.imag),
        (*reading, 0.0, 0.0, 0.0),
        (*base, 0.0, 0.0, climb_rate),
    )


_erring_sightline = model(3, *[1] * 6, compiled=True)(_from_erring_tag)


@model(3, 2, *[1] * 11, compiled=True, scale_column=5)
def _erring_range(
    x: Any, y: Any, yaw: Any, to_x: Any, to_y: Any, scale: Any, offset: Any, altitude: Any, height: Any,
    own_offset: Any, further: Any, aside: Any, latency: Any, pattern_cos: Any, pattern_sin: Any, foreshortening: Any,
    distance: Any, given_scale: Any, ahead: Any, left: Any, given_height: Any, facing_x: Any, facing_y: Any,
    double_x: Any, double_y: Any, speed_x: Any, speed_y: Any, climb_rate: Any, applied: Any, is_squared: Any,
) -> tuple[Any, ...]:  # fmt: skip
    """A range with `TagErrors`. It is worked out in the observer's frame."""
    facing, velocity, delay, turn = facing_x + 1j * facing_y, speed_x + 1j * speed_y, latency - applied, unit(yaw)
    seen = (to_x - x + 1j * (to_y - y)) * np.conj(turn)
    sight = seen - (ahead + 1j * left + displacement(further + 1j * aside, delay, facing, velocity))
    ((excess, forwards, leftwards, _, _, _, _, _, by_altitude, by_height, _),) = _full_range(
        0.0, 0.0, 0.0, sight.real, sight.imag, scale, offset, altitude, height, own_offset,
        distance, given_scale, 0.0, 0.0, given_height + climb_rate * delay, is_squared,
    )  # fmt: skip
    error, by_sight, by_pattern, by_foreshortening = bearing_error(
        sight, distance, pattern_cos + 1j * pattern_sin, foreshortening, facing, double_x + 1j * double_y
    )
    by_tag = forwards + 1j * leftwards + by_sight
    by_place, by_lever = by_tag * turn, by_tag * np.conj(facing)
    by_ends = by_place.real, by_place.imag, dot(by_tag, 1j * seen), -by_place.real, -by_place.imag
    by_motion = by_lever.real, by_lever.imag, -dot(by_tag, velocity) - by_altitude * climb_rate
    by_bearing = -by_pattern.real, -by_pattern.imag, -by_foreshortening
    return ((excess - error, *by_ends, distance, 1, by_altitude, by_height, 1, *by_motion, *by_bearing),)


@dataclass(frozen=True)
class NullHypothesis:
    """With probability `weight` a reading is too long by N(bias, sigma^2) metres, in place of its usual noise."""

    weight: float
    sigma: float
    bias: float = 0.0


@dataclass(eq=False, init=False)
class Range(Ranging):
    """`scale * distance + offset` is the distance from the observer's sensor to one target, plus noise.

    Several targets make the range ambiguous, with prior `weights`. `sensor_offset` is the sensor's
    position in the observer's frame, and `heights` are the targets' heights above the sensor.
    `scale` and `offset` are variables to infer; without them they are 1 and 0. `mountings` has each target's own
    height and offset, if those are variables too, and `altitude` raises the sensor. `tag_errors` are further variables,
    which depend on the `tag_motion` in the observer's frame.
    """

    observer: Pose | Beacon
    targets: tuple[Pose | Beacon, ...]
    distance: float
    sigma: float
    weights: Array
    outliers: tuple[NullHypothesis, ...]
    sensor_offset: Array
    heights: Array
    scale: Scalar | None
    offset: Scalar | None
    mountings: tuple[Mounting, ...] = ()
    altitude: Altitude | None = None
    tag_errors: TagErrors | None = None
    tag_motion: TagMotion = _AT_REST
    bearing_variance: float = 0.0

    def __init__(
        self,
        observer: Pose | Beacon,
        targets: Pose | Beacon | Sequence[Pose | Beacon],
        distance: float,
        sigma: float,
        *,
        weights: ArrayLike | None = None,
        outliers: Sequence[NullHypothesis] = (),
        sensor_offset: ArrayLike = (0.0, 0.0),
        heights: ArrayLike = 0.0,
        scale: Scalar | None = None,
        offset: Scalar | None = None,
        mountings: Sequence[Mounting] = (),
        altitude: Altitude | None = None,
        tag_errors: TagErrors | None = None,
        tag_motion: TagMotion = _AT_REST,
        bearing_variance: float = 0.0,
    ) -> None:
        self.observer = observer
        self.targets = (targets,) if isinstance(targets, str) else tuple(targets)
        self.distance, self.sigma = float(distance), float(sigma)
        self.weights = normalized_weights(weights, len(self.targets))
        self.outliers = tuple(outliers)
        self.sensor_offset = np.array(sensor_offset, float)
        self.heights = np.array(heights, float) + np.zeros(len(self.targets))
        self.scale, self.offset = scale, offset
        self.mountings = tuple(mountings) if any(mounting.variables for mounting in mountings) else ()
        self.altitude, self.tag_motion, self.bearing_variance = altitude, tag_motion, bearing_variance
        self.tag_errors = tag_errors if tag_errors and any(tag_errors.latents) else None
        self._check()

    def _check(self) -> None:
        for end in (self.observer, *self.targets):
            require_kind(end, Pose, Beacon)
        name = f"Range from {self.observer} to {', '.join(self.targets)}"
        if len(self.mountings) not in (0, len(self.targets)):
            raise InputError(f"{name} needs one mounting for each target, or none")
        if len(set(self.variables)) < len(self.variables):
            raise InputError(f"{name} names a variable twice")
        if not np.isfinite([self.distance, *self.sensor_offset, *self.heights, *self.noise.ravel()]).all():
            raise InputError(f"{name} holds a number that is not finite")
        if (self.noise[:, 1] <= 0).any():
            raise InputError(f"{name}: sigma must be positive")
        if (self.noise[:, 0] < 0).any():
            raise InputError(f"{name}: the weights of the outliers must lie between 0 and 1")
        if self.sensor_offset.shape != (2,) or (isinstance(self.observer, Beacon) and self.sensor_offset.any()):
            raise InputError(f"{name}: a sensor offset is an x and a y in the frame of a pose")

    @cached_property
    def variables(self) -> tuple[Variable, ...]:
        own = (variable for mounting in self.mountings for variable in mounting.variables)
        return (
            self.observer,
            *self.targets,
            *filter(None, (self.scale, self.offset, self.altitude, *self._of_tag)),
            *own,
        )

    def mounting(self, index: int = 0) -> Mounting:
        return self.mountings[index] if self.mountings else _BARE

    def changed(self, **changes: Any) -> "Range":
        arguments = {field.name: getattr(self, field.name) for field in fields(Range)}
        return Range(**arguments | changes)

    @cached_property
    def noise(self) -> Array:
        """Rows of weight, sigma and bias. The first is the usual noise."""
        usual = 1.0 - sum(null.weight for null in self.outliers), self.sigma, 0.0
        return np.array([usual, *((null.weight, null.sigma, null.bias) for null in self.outliers)])

    @property
    def residuals(self) -> Sequence[Residual]:
        each = zip(self.targets, self.heights.tolist(), self.weights.tolist(), strict=True)
        if len(self.variables) == 1 + len(self.targets) and not any(self.sensor_offset.tolist()):
            return [Residual(_bare_range, (self.observer, to), (self.distance, up), share) for to, up, share in each]
        return [
            Residual(
                _erring_range if self.tag_errors else _range,
                (self.observer, target, self.scale, self.offset, self.altitude, own.height, own.offset, *self._of_tag),
                (*self._constants(height), isinstance(own.height, SquaredHeight)),
                weight,
            )
            for (target, height, weight), own in zip(each, self.mountings or repeat(_BARE), strict=False)
        ]

    @property
    def whitening(self) -> Array:
        return _ONE

    @property
    def calibration(self) -> tuple[Scalar, ...]:
        return tuple(filter(None, (self.scale, self.offset)))

    @cached_property
    def sightline(self) -> Packed:
        variables = self.observer, self.scale, self.offset, self.altitude, *self._of_tag[:3]
        own = _erring_sightline if self.tag_errors else _sightline
        return pack([Residual(own, variables, self._constants(self.heights[0]))], [])

    def ring(self, values: Samples, index: int = 0) -> tuple[Array, Array, Array]:
        own, (x, y, *yaw) = self.mounting(index), values.get(self.observer, np.zeros((1, 3))).T
        latents = own.height, own.offset, self.scale, self.offset, self.altitude, *self._of_tag[:3]
        height, own_offset, *others = (values[latent][:, 0] if latent else 0.0 for latent in latents)
        east, north, reading, base = (_from_erring_tag if self.tag_errors else _from_observer)(
            x, y, yaw[0] if yaw else 0.0, *others, *self._constants(self.heights[index])
        )
        square = squared_rise(base[0], height, isinstance(own.height, SquaredHeight))[0]
        return east[0] + 1j * north[0], np.asarray(reading[0] + own_offset), np.asarray(square)

    def widened(self, variance: float) -> "Range":
        return self.changed(sigma=np.sqrt(self.sigma**2 + variance))

    def with_null_hypothesis(self, weight: float, sigma: float) -> "Range":
        return self.changed(outliers=[NullHypothesis(weight, sigma)])

    def sample(self, variable: Variable, values: Samples, count: int, rng: Generator) -> Array | None:
        if len(self.targets) > 1 or isinstance(variable, Scalar):
            return None
        sensor, reading, square = self.ring({v: values[v] for v in self.variables if v != variable and v in values})
        centre = values[self.targets[0]][:, :2] @ [1, 1j] if variable == self.observer else sensor
        radius, bearing = self._ring_radii(reading, square, count, rng), rng.uniform(-np.pi, np.pi, count)
        position = np.column_stack([centre.real + radius * np.cos(bearing), centre.imag + radius * np.sin(bearing)])
        if isinstance(variable, Beacon):
            return position
        yaw = rng.uniform(-np.pi, np.pi, count)
        if variable == self.observer:
            position = position - se2.rotate(yaw, np.column_stack([sensor.real, sensor.imag]))
        return np.column_stack([position, yaw])

    def log_ring_mass(self, values: Samples) -> Array:
        """At the typical calibration."""
        _, reading, square = self.ring(values)
        _, cdf, log_unit = self._slant_masses(float(reading.mean()), square)
        scale = 1.0 if self.scale is None else values[self.scale][:, 0]
        return np.asarray(np.log(cdf[-1] * np.abs(scale)) + log_unit)

    @property
    def _of_tag(self) -> tuple[Scalar | None, ...]:
        return self.tag_errors.latents if self.tag_errors else ()

    def _constants(self, height: float) -> tuple[float, ...]:
        motion = self.tag_motion.numbers if self.tag_errors else ()
        return self.distance, float(not self.scale), *self.sensor_offset.tolist(), height, *motion

    def _log_noise(self, excess: Array) -> Array:
        weight, sigma, bias = self.noise.T.reshape(3, -1, *[1] * excess.ndim)
        return np.asarray(log_of_weights(weight / sigma) - LOG_SQRT_TWO_PI - 0.5 * ((excess - bias) / sigma) ** 2)

    def _slant_masses(self, typical: float, square: Array) -> tuple[Array, Array, float]:
        """Slant distances, the likelihood's integral up to each with the polar Jacobian, and the log of its unit."""
        height = np.sqrt(max(square.min(), 0.0))
        grids = [max(typical - bias, height) + sigma * np.linspace(-6, 6, 600) for _, sigma, bias in self.noise]
        spans = np.unique(np.maximum(np.concatenate(grids), height))
        log_density = np.logaddexp.reduce(self._log_noise(typical - spans))
        density = spans * np.exp(log_density - log_density.max())
        cdf = np.append(0.0, np.cumsum((density[1:] + density[:-1]) * np.diff(spans)))
        return spans, cdf, float(log_density.max() + np.log(np.pi))

    def _ring_radii(self, reading: Array, square: Array, count: int, rng: Generator) -> Array:
        typical = float(reading.mean())
        spans, cdf, _ = self._slant_masses(typical, square)
        drawn = np.interp(rng.uniform(0, cdf[-1], count), cdf, spans) + reading - typical
        return np.sqrt(np.abs(drawn**2 - square))

"""Eliminating an open beacon before the poses that heard it, by a mixture with a component for each of its places."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from nfisam_ros.graph import se2
from nfisam_ros.graph.factors import Prior
from nfisam_ros.graph.ranges import Range
from nfisam_ros.graph.tree import Clique
from nfisam_ros.graph.variables import Array, Beacon, Pose, Variable
from nfisam_ros.inference.gaussian.beacon_fit import Cavity, fit_components
from nfisam_ros.inference.gaussian.components import Components, mixture_moments
from nfisam_ros.inference.gaussian.least_squares import Laplace, cholesky, inverse_of_lower
from nfisam_ros.inference.gaussian.linearisation import points
from nfisam_ros.inference.gaussian.noise import RangeNoise
from nfisam_ros.inference.gaussian.settling import judge
from nfisam_ros.inference.gaussian.sightings import Sightings
from nfisam_ros.inference.kernels.rows import FIRST_ROW, ORIGIN_ROW
from nfisam_ros.inference.state.chart import FRAME, Chart
from nfisam_ros.inference.state.leaves import BeaconMixture, Ring
from nfisam_ros.inference.state.messages import GaussianMessage
from nfisam_ros.inference.state.root import Root

_MOST_WITNESSES, _MOST_WITNESSES_WITH_HEIGHT = 80, 48
"""A fit costs the cube of this, and their poses stay in the root while the beacon is in reach. An unknown height takes
several times the components."""
_NEWEST_WITNESSES, _NEAREST_WITNESSES = 12, 8
"""The newest ranges place the robot, and the shortest tell the beacon's sides apart."""
_MOST_KNOTS = 10
_POSES_A_KNOT = 4
_EQUAL_NATS = 7.0
"""In the message, components this close to the heaviest count as much as it does."""
_MOST_SHIFT_SIGMAS = 2.0
"""A Gaussian likelihood seldom shifts the cavity by more than this many sigmas of the narrowing that it brings."""
_OTHER_PATH_WEIGHT = 0.01
"""A lighter mode of the path only widens the message, which keeps it within the next beacon's search."""


@dataclass(frozen=True, eq=False)
class LeafFit:
    clique: Clique
    settled_at: Mapping[Variable, Array]
    """The beacon's place in the world and its scalars, if it has settled and needs no leaf."""
    misfits: Mapping[Range, float]
    """Of each witness, in sigmas, at the place that suits it best."""


def witnesses(ranges: Sequence[Range], serials: Mapping[Variable, int]) -> list[Range]:
    """The ranges that a fit uses, spread over the path. The others wait until the beacon has settled."""
    most = _MOST_WITNESSES_WITH_HEIGHT if ranges[0].mounting().height else _MOST_WITNESSES
    if len(ranges) <= most:
        return list(ranges)
    chosen = {*ranges[-_NEWEST_WITNESSES:], *sorted(ranges, key=lambda factor: factor.distance)[:_NEAREST_WITNESSES]}
    others = sorted((f for f in reversed(ranges) if f not in chosen), key=lambda f: -_roundness(serials[f.observer]))
    chosen.update(others[: most - len(chosen)])
    return [factor for factor in ranges if factor in chosen]


def fit_leaf(root: Root, cavity: Laplace, beacon: Beacon, ranges: Sequence[Range], priors: Sequence[Prior]) -> LeafFit:
    """`cavity` is the root without the beacon's message. The witnesses' poses must be in the root.

    The `priors` are those of the beacon's mounting, whose variables leave with it.
    """
    used, own = witnesses(ranges, root.serials), ranges[0].mounting().variables
    chart, local = _knot_chart(root, used)
    if len(ranges) == 1 and not own:
        silent = GaussianMessage(chart, local, np.zeros(len(local)), np.zeros((len(local), len(local))))
        return LeafFit(Clique((beacon,), chart.variables, tuple(ranges), (), (Ring(ranges[0]),), silent), {}, {})
    path, shift, whitening = _cavity_in_frame(root, cavity, chart, used, priors)
    components, centre = fit_components(path), local + shift
    slope, precision = _shared_information(components)
    message = GaussianMessage(chart, centre, slope @ whitening, whitening.T @ precision @ whitening)
    is_resolved, best = judge(components, path)
    mixture = _mixture(beacon, path.sightings, chart, centre, whitening, components, is_resolved)
    clique = Clique((beacon, *own), chart.variables, (*priors, *ranges), (), (mixture,), message)
    values: dict[Variable, Array] = {}
    if best is not None:
        place = components.position[best]
        values[beacon] = se2.to_world(root.particles[chart.base[0]], np.array([place.real, place.imag]))
        values |= dict(zip(own, components.mean[best, 2:, None, None], strict=False))
    misfits = np.abs(components.residual).min(0) / np.sqrt(path.sightings.noise.variance[0])
    return LeafFit(clique, values, dict(zip(used, misfits.tolist(), strict=True)))


def _roundness(serial: int) -> int:
    """The largest power of two that divides it. Choosing by it spreads poses evenly, and alike for every beacon."""
    return serial & -serial


def _knot_chart(root: Root, ranges: Sequence[Range]) -> tuple[Chart, Array]:
    """The knots, their altitudes and the ranges' calibration in the middle knot's frame, and their estimate there."""
    poses = root.in_order({factor.observer for factor in ranges})
    inner = sorted(poses[1:-1], key=lambda pose: -_roundness(root.serials[pose]))
    knots = root.in_order({poses[0], poses[-1], *inner[: min(len(poses) // _POSES_A_KNOT, _MOST_KNOTS - 2)]})
    latents = {latent for f in ranges for latent in (f.scale, f.offset, f.observer in knots and f.altitude) if latent}
    frame = knots.pop(len(knots) // 2)
    others = [*knots, *root.in_order(latents)]
    estimate = root.particles.only([frame, *others])
    chart = Chart.around(estimate, (frame,), dict.fromkeys(others, FRAME), root.pivot)
    return chart, chart.to_local(estimate.array)[FIRST_ROW:, 0]


def _cavity_in_frame(
    root: Root, cavity: Laplace, chart: Chart, ranges: Sequence[Range], priors: Sequence[Prior]
) -> tuple[Cavity, Array, Array]:
    """Also returns the cavity's mean less the estimate, in the chart, and the matrix that whitens the chart."""
    rows, estimate = root.particles.rows, root.particles.array[:, 0]
    # Every quantity below is linear in the root. Its last column is its shift, and the others are its loadings.
    spread = np.column_stack([cavity.loadings, cavity.step])
    own = np.array([rows[variable] + axis for variable in chart.variables for axis in range(variable.dim)])
    jacobian = chart.linearise(np.concatenate([estimate[:FIRST_ROW], estimate[own]]))[1]
    # No range depends on where the frame itself lies.
    knots = jacobian[Pose.dim :] @ spread[own]
    whitening = inverse_of_lower(cholesky(knots[:, :-1] @ knots[:, :-1].T)) if len(knots) else np.zeros((0, 0))
    basis = whitening @ knots[:, :-1]

    frame, observers = np.array([rows[chart.base[0]]]), np.array([rows[factor.observer] for factor in ranges])
    arm = np.array([factor.sensor_offset for factor in ranges]) @ [1, 1j] * np.exp(1j * estimate[observers + 2])
    apart, back = points(estimate, observers) + arm - points(estimate, frame), np.exp(-1j * estimate[frame + 2])
    turns = arm[:, None] * spread[observers + 2] - apart[:, None] * spread[frame + 2]
    sensors = back * (points(spread, observers) - points(spread, frame) + 1j * turns)
    plane = np.concatenate([sensors.real, sensors.imag])[:, :-1]
    by_knots = plane @ basis.T
    between = (plane @ plane.T - by_knots @ by_knots.T).reshape(2, len(ranges), 2, len(ranges))

    latents = [(factor.scale, factor.offset, factor.altitude) for factor in ranges]
    scale, offset, altitude = np.array(
        [[rows[latent] if latent else ORIGIN_ROW for latent in each] for each in latents]
    ).T
    distance, mean = np.array([factor.distance for factor in ranges]), estimate + cavity.step
    reading_by_knots = (distance[:, None] * cavity.loadings[scale] + cavity.loadings[offset]) @ basis.T
    sightings = Sightings(
        sensor=back * apart + sensors[:, -1],
        reading=np.where(scale == ORIGIN_ROW, 1.0, mean[scale]) * distance + mean[offset],
        base=np.array([factor.heights[0] for factor in ranges]) - mean[altitude],
        noise=RangeNoise.of(ranges),
        doubt=np.square(plane).sum(1).reshape(2, -1).mean(0) + np.square(reading_by_knots).sum(1),
        mounting=ranges[0].mounting(),
        priors={prior.variable: prior for prior in priors},
    )
    sensor_by_knots = by_knots[: len(ranges)] + 1j * by_knots[len(ranges) :]
    path = Cavity(sightings, sensor_by_knots, reading_by_knots, -cavity.loadings[altitude] @ basis.T, between)
    return path, np.append(np.zeros(Pose.dim), knots[:, -1]), np.hstack([np.zeros((len(knots), Pose.dim)), whitening])


def _knot_moments(components: Components, weights: Array) -> tuple[Array, Array]:
    """The mean and covariance of the whitened knots, with the components so weighted."""
    knots = components.knots
    return mixture_moments(components.mean[:, knots], components.covariance[:, knots, knots], weights)


def _shared_information(components: Components) -> tuple[Array, Array]:
    """The slope and precision of the message on the whitened knots.

    It matches the moments of the components. Those that share a path are weighted nearly alike. The path then leans
    towards none of them, so two beacons cannot talk each other into a side.
    """
    boost = _EQUAL_NATS * components.shares_path
    weights = np.exp(np.minimum(components.log_mass - components.log_mass[0] + boost, 0.0))
    mean, covariance = _knot_moments(components, weights / weights.sum())
    variances, axes = np.linalg.eigh(covariance)
    # Modes that bend the path apart would widen the cavity, which a message cannot do.
    precisions = np.maximum(1 / variances, 1.0)
    # A shift that comes with no narrowing is a slope without end, which would throw a wider cavity far off.
    farthest = _MOST_SHIFT_SIGMAS * np.sqrt(precisions - 1)
    return axes @ (precisions * np.clip(mean @ axes, -farthest, farthest)), axes * (precisions - 1) @ axes.T


def _coupling(components: Components) -> float:
    if components.weights @ ~components.shares_path > _OTHER_PATH_WEIGHT:
        return np.inf
    given_place = (
        components.weights @ np.linalg.slogdet(components.covariance[:, components.knots, components.knots])[1]
    )
    return float(np.linalg.slogdet(_knot_moments(components, components.weights)[1])[1] - given_place) / 2


def _mixture(
    beacon: Beacon,
    sightings: Sightings,
    chart: Chart,
    centre: Array,
    whitening: Array,
    components: Components,
    is_resolved: bool,
) -> BeaconMixture:
    precision, own, given = components.precision, components.beacon, components.knots
    knots, covariance = components.mean[:, given, None], np.linalg.inv(precision[:, own, own])
    gains = -covariance @ precision[:, own, given]
    marginal = precision[:, given, given] + precision[:, given, own] @ gains
    slopes, log_mass = marginal @ knots, components.log_mass - components.log_share
    return BeaconMixture(
        beacon,
        chart,
        centre,
        whitening,
        origins=np.column_stack([components.seeds.centre.real, components.seeds.centre.imag]),
        means=components.mean[:, own] - (gains @ knots)[..., 0],
        gains=gains,
        scales=np.linalg.cholesky(covariance),
        log_weights=log_mass + 0.5 * (np.linalg.slogdet(marginal)[1] - (slopes * knots).sum((1, 2))),
        weight_slopes=slopes[..., 0],
        weight_curvatures=marginal - np.eye(len(whitening)),
        is_resolved=is_resolved,
        coupling=_coupling(components),
        scalars=sightings.mounting.variables,
        floor=-sightings.wall if sightings.is_squared else None,
    )

"""Eliminating an open beacon before the poses that heard it, by a mixture with a component for each of its places."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from nfisam_ros.graph import se2
from nfisam_ros.graph.roles import Anchor, Ranging
from nfisam_ros.graph.tree import Clique
from nfisam_ros.graph.variables import Altitude, Array, Beacon, Pose, Variable
from nfisam_ros.inference.gaussian.beacon_fit import Cavity, fit_components
from nfisam_ros.inference.gaussian.components import Components, mixture_moments
from nfisam_ros.inference.gaussian.least_squares import Laplace, cholesky, inverse_of_lower
from nfisam_ros.inference.gaussian.settling import judge
from nfisam_ros.inference.gaussian.sightings import Sightings
from nfisam_ros.inference.kernels.leaf_kernels import BASE, LEFT_XX, LEFT_XY, LEFT_YY, PATH_VARIANCE, READING
from nfisam_ros.inference.kernels.rows import FIRST_ROW
from nfisam_ros.inference.state.chart import FRAME, Chart
from nfisam_ros.inference.state.leaves import BeaconMixture, Ring
from nfisam_ros.inference.state.messages import GaussianMessage
from nfisam_ros.inference.state.root import Root
from nfisam_ros.inference.tables import evaluated

_MOST_FITTED, _MOST_FITTED_WITH_HEIGHT = 80, 48
"""A fit costs the cube of this, and their poses stay in the root while the beacon is in reach. An unknown height takes
several times the components."""
_NEWEST_FITTED, _NEAREST_FITTED = 12, 8
"""The newest ranges place the robot, and the shortest tell the beacon's sides apart."""
_WEIGHTLESS = -700.0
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
    misfits: Mapping[Ranging, float]
    """Of each fitted range, in sigmas, at the place that suits it best."""


def fitted_ranges(ranges: Sequence[Ranging], serials: Mapping[Variable, int]) -> list[Ranging]:
    """The ranges that a fit uses, spread over the path. The others wait until the beacon has settled."""
    most = _MOST_FITTED_WITH_HEIGHT if ranges[0].mounting().height else _MOST_FITTED
    if len(ranges) <= most:
        return list(ranges)
    chosen = {*ranges[-_NEWEST_FITTED:], *sorted(ranges, key=lambda factor: factor.distance)[:_NEAREST_FITTED]}
    others = sorted((f for f in reversed(ranges) if f not in chosen), key=lambda f: -_roundness(serials[f.observer]))
    chosen.update(others[: most - len(chosen)])
    return [factor for factor in ranges if factor in chosen]


def fit_leaf(
    root: Root, cavity: Laplace, beacon: Beacon, ranges: Sequence[Ranging], priors: Sequence[Anchor]
) -> LeafFit:
    """`cavity` is the root without the beacon's message. The fitted ranges' poses must be in the root.

    The `priors` are those of the beacon's mounting, whose variables leave with it.
    """
    used, own = fitted_ranges(ranges, root.serials), ranges[0].mounting().variables
    chart = _knot_chart(root, used)
    if len(ranges) == 1 and not own:
        local = chart.to_local(root.particles.only(chart.variables).array)[FIRST_ROW:, 0]
        silent = GaussianMessage(chart, local, np.zeros(len(local)), np.zeros((len(local), len(local))))
        return LeafFit(Clique((beacon,), chart.variables, tuple(ranges), (), (Ring(ranges[0]),), silent), {}, {})
    path, centre, whitening = _cavity_in_frame(root, cavity, chart, used, priors)
    components = fit_components(path)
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
    misfits = np.abs(components.residual).min(0) / np.sqrt(path.sightings.variance)
    return LeafFit(clique, values, dict(zip(used, misfits.tolist(), strict=True)))


def _roundness(serial: int) -> int:
    """The largest power of two that divides it. Choosing by it spreads poses evenly, and alike for every beacon."""
    return serial & -serial


def _knot_chart(root: Root, ranges: Sequence[Ranging]) -> Chart:
    """The knots, their altitudes and the ranges' calibration in the middle knot's frame."""
    poses = root.in_order({factor.observer for factor in ranges})
    inner = sorted(poses[1:-1], key=lambda pose: -_roundness(root.serials[pose]))
    knots = root.in_order({poses[0], poses[-1], *inner[: min(len(poses) // _POSES_A_KNOT, _MOST_KNOTS - 2)]})
    # An altitude goes with its pose, and the other scalars are shared.
    scalars = {(f.observer, v) for f in ranges if len(f.variables) > 2 for v in f.sightline.columns[Pose.dim :] if v}
    latents = {latent for pose, latent in scalars if pose in knots or not isinstance(latent, Altitude)}
    frame = knots.pop(len(knots) // 2)
    others = [*knots, *root.in_order(latents)]
    estimate = root.particles.only([frame, *others])
    return Chart.around(estimate, (frame,), dict.fromkeys(others, FRAME), root.pivot)


def _cavity_in_frame(
    root: Root, cavity: Laplace, chart: Chart, ranges: Sequence[Ranging], priors: Sequence[Anchor]
) -> tuple[Cavity, Array, Array]:
    """Also returns the cavity's mean in the chart, and the matrix that whitens the chart."""
    rows, estimate, count = root.particles.rows, root.particles.array[:, 0], len(ranges)
    own, frame = chart.rows_among(rows), rows[chart.base[0]]
    local, jacobian = chart.linearise(np.concatenate([estimate[:FIRST_ROW], estimate[own]]))
    # The ranges of an older checkpoint lack the tag's errors, which later ones have.
    table, table_rows = evaluated([factor.sightline for factor in ranges], rows, estimate)
    x, y, yaw = estimate[frame : frame + Pose.dim]
    # The sightlines go into the frame. Their readings and bases only vary if the ranges have scalars.
    sightlines, back = table.transpose(1, 0, 2), se2.rotate(yaw, np.eye(2))
    sightlines[:2, :, 0] -= [[x], [y]]
    sightlines[:2] = (back @ sightlines[:2].reshape(2, -1)).reshape(2, count, -1)
    parts, knots = 4 if (table_rows[:, Pose.dim :] >= FIRST_ROW).any() else 2, len(own) - Pose.dim
    # Each of those is linear in the root, as the knots are. No range depends on where the frame itself lies.
    slopes = np.zeros((parts * count + knots, len(estimate)))
    slopes[parts * count :, own], varying = jacobian[Pose.dim :], slopes[: parts * count].reshape(parts, count, -1)
    varying[:, np.arange(count)[:, None], table_rows] = sightlines[:parts, :, 1:]
    varying[:2, :, frame : frame + 2] -= back[:, None]
    varying[:2, :, frame + 2] += sightlines[1::-1, :, 0] * [[1], [-1]]
    shifts, loadings = slopes @ cavity.step, cavity.loadings(slopes)
    plane, on_knots = loadings[: 2 * count], loadings[parts * count :]
    whitening = inverse_of_lower(cholesky(on_knots @ on_knots.T)) if knots else np.zeros((0, 0))
    by_knots = whitening @ (on_knots @ loadings[: parts * count].T)
    covariance, lines = plane @ plane.T, np.empty((LEFT_YY + 1, count))
    lines[:PATH_VARIANCE], lines[PATH_VARIANCE] = sightlines[:, :, 0], covariance.diagonal().reshape(2, -1).sum(0) / 2
    lines[:parts] += shifts[: parts * count].reshape(parts, count)
    if parts > READING:
        lines[PATH_VARIANCE] += np.square(by_knots[:, READING * count : BASE * count]).sum(0)
    covariance -= by_knots[:, : 2 * count].T @ by_knots[:, : 2 * count]
    lines[LEFT_XX::2], lines[LEFT_XY] = covariance.diagonal().reshape(2, -1), covariance.diagonal(count)
    sightings = Sightings(lines, _noise_of(ranges), ranges[0].mounting(), {prior.variable: prior for prior in priors})
    by_knots = np.ascontiguousarray(by_knots.reshape(knots, parts, count).swapaxes(0, 1))
    path = Cavity(sightings, by_knots, covariance.reshape(2, count, 2, count))
    local[Pose.dim :] += shifts[parts * count :]
    return path, local, np.hstack([np.zeros((knots, Pose.dim)), whitening])


def _noise_of(ranges: Sequence[Ranging]) -> Array:
    """Shape (3, components, ranges). One with fewer components gets weightless copies of its usual noise."""
    noises = [factor.packed.numbers[factor.packed.kind[0].first_noise :] for factor in ranges]
    length = max(map(len, noises))
    for noise in noises:
        if len(noise) < length:
            noise.extend([_WEIGHTLESS, *noise[1:3]] * ((length - len(noise)) // 3))
    table = np.frombuffer(b"".join(noises)).reshape(len(ranges), -1, 3).T.copy()
    if ranges[-1].bearing_variance:
        widening = 1 + table[1] * [factor.bearing_variance for factor in ranges]
        table[0], table[1] = table[0] - np.log(widening) / 2, table[1] / widening
    return table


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
    given_place = components.weights @ components.knots_log_volume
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
    own, knots = components.beacon, components.mean[:, components.knots, None]
    (covariance, gains), marginal = components.given_knots, components.knots_precision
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
        log_weights=log_mass + 0.5 * (-components.knots_log_volume - (slopes * knots).sum((1, 2))),
        weight_slopes=slopes[..., 0],
        weight_curvatures=marginal - np.eye(len(whitening)),
        is_resolved=is_resolved,
        coupling=_coupling(components),
        scalars=sightings.mounting.variables,
        floor=-sightings.wall if sightings.is_squared else None,
    )

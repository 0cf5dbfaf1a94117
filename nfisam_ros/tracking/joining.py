"""Where one submap lies in another, by its readings of the other's beacons and the ranges between their robots."""

from typing import NamedTuple

import numpy as np

from nfisam_ros.graph.variables import Array
from nfisam_ros.tracking.belief import SAMPLES, shares_of
from nfisam_ros.tracking.frame import is_handed_by_rule
from nfisam_ros.tracking.holdings import Holdings, Scope
from nfisam_ros.tracking.kinds import DIFFERENCE, KINDS, RANGE, ROBOT_RANGE
from nfisam_ros.tracking.motions import Motions
from nfisam_ros.tracking.readings import Readings, links_of
from nfisam_ros.tracking.state import BEACON_WIDTH
from nfisam_ros.tracking.submap import Placement, Submap

_LEAST_ROWS, _MOST_ROWS, _STARTS = 10, 150, 128
_WIDTHS = np.geomspace(0.5, 0.02, 14)
"""The sigma in each step, in typical ranges. It begins wide, so that a poor start is not stuck."""
_FREEDOM = 4.0
"""Of the Student's t that the misses follow."""
_CELL_SHARE = 0.1
"""Of the typical range. A link's readings from within so much count as one, since the two maps' own errors last."""
_BEACON_WORTH, _PEER_WORTH = 3.0, 12.0
"""And all of a link's readings count as at most so many. Another robot shows itself from ever new places."""
_MIRROR_NATS = 9.0
"""Against odometry that is the mirror image of another robot's."""
_SURE_SHARE = 0.15
"""Submaps join once no sample moves one by more than this share of its size."""
_FITTING_SHARE = 0.08
"""Of the typical range. Under a motion that misses by more, the two do not fit at all."""
_FLAT_SHARE = 0.1
"""Beacons whose spread across a line is less of that along it leave a fold open."""


class _Ties(NamedTuple):
    """Readings between points that move with the guest and points that stay with the host."""

    moving: Array
    first: Array
    second: Array
    is_difference: Array
    values: Array
    radii: Array
    weights: Array
    typical_distance: float


def placement_of(guest: Submap, host: Submap, held: Holdings, rng: np.random.Generator) -> Placement | None:
    """None if nothing ties the two together."""
    if not (guest.survey and host.survey):
        return None
    if guest.is_anchored and host.is_anchored and guest.survey.is_settled and len(guest.states) == 1:
        return Placement(host.name, Motions.none(), is_sure=True)
    path, found = guest.states[0].path, []
    centre = path[:, :2].mean(0) @ [1, 1j]
    for one, other in ((guest, host), (host, guest)):
        if ties := _ties(one, other, held):
            size = ties.typical_distance + np.abs(path[:, :2] @ [1, 1j] - centre).max()
            corners = centre + size * np.array([[1, 1j, -1, -1j]])
            is_free = any(is_handed_by_rule(each.survey.site) for each in (guest, host) if each.survey)
            motions, miss = _motions(ties, 0.0 if is_free else _MIRROR_NATS, rng)
            motions = motions if one is guest else motions.inverse()
            spread = np.abs(motions(corners) - motions(corners)[0]).max()
            is_sure = spread < _SURE_SHARE * size and miss < _FITTING_SHARE * ties.typical_distance
            found.append((not is_sure, spread, Placement(host.name, motions, bool(is_sure))))
            if is_sure:
                break
    return min(found, key=lambda each: each[:2])[2] if found else None


def can_trilaterate(guest: Submap, host: Submap, held: Holdings) -> bool:
    """Whether tags with no odometry, and no map of their own yet, mostly hear beacons that the host has."""
    if _has_odometry(guest, held) or (guest.survey and (guest.survey.is_settled or guest.survey.site.has_fixes)):
        return False
    heard, survey = held.completed(guest.scope).ids, host.survey
    if survey and survey.is_settled:
        places = np.array([survey.known[each][0][:2] for each in heard if each in survey.known])
        if len(places) < max(3, len(heard) / 2):
            return False
        along, across = np.linalg.svd(places - places.mean(0), compute_uv=False)
        return bool(across > _FLAT_SHARE * along)
    # Tags that have all just begun survey the site together.
    shared = set(heard) & set(held.completed(host.scope).ids)
    return not _has_odometry(host, held) and len(shared) >= max(4, len(heard) / 2)


def _has_odometry(submap: Submap, held: Holdings) -> bool:
    return any(len(held.streams[robot].odometry) for robot in submap.scope.robots)


def _ties(guest: Submap, host: Submap, held: Holdings) -> _Ties | None:
    assert guest.survey and host.survey
    if not all(each.site.has_odometry or each.is_settled for each in (guest.survey, host.survey)):
        return None
    known, count, named = host.survey.known, len(host.scope.robots), set(held.named_by(guest.scope))
    if named.isdisjoint([*known, *host.scope.robots]) and set(held.named_by(host.scope)).isdisjoint(guest.scope.robots):
        return None
    rows = held.readings(Scope(host.scope.robots + guest.scope.robots, tuple(known))).rows
    state, is_guests = host.states[0].beside(guest.states[0]), rows["robot"] >= count
    is_peer = (rows["kind"] == ROBOT_RANGE) & (is_guests != (rows["peer"] >= count))
    rows = rows.compress(is_peer | (is_guests & (rows["kind"] <= DIFFERENCE)))
    movers, stayers = np.maximum(rows["robot"], rows["peer"]), np.minimum(rows["robot"], rows["peer"])
    stayers = np.where(stayers < 0, movers, stayers)
    own = np.flatnonzero(state.knots.covers(rows["stamp"], movers) & state.knots.covers(rows["stamp"], stayers))
    if len(own) < _LEAST_ROWS:
        return None
    typical = Readings(rows, []).typical_distance
    own = own[np.linspace(0, len(own) - 1, min(len(own), _MOST_ROWS)).astype(int)]
    rows, is_peer = rows[own], rows["kind"][own] == ROBOT_RANGE
    moving, peers = (state.knots.at(state.path[:, :3], rows["stamp"], each[own]) for each in (movers, stayers))
    moving[:, 2] += rise_into(host, guest)
    beacons = np.vstack([*(row for row, _ in known.values()), np.zeros(BEACON_WIDTH)])
    first = np.where(is_peer[:, None], np.pad(peers, ((0, 0), (0, 1))), beacons[rows["first"]])
    cells = np.column_stack(
        [links_of(rows), (np.hstack([moving, first])[:, [0, 1, 3, 4]] // (_CELL_SHARE * typical)).astype(int)]
    )
    _, cell, counts = np.unique(cells, axis=0, return_inverse=True, return_counts=True)
    weights, link = 1 / counts[cell.ravel()], np.unique(links_of(rows), return_inverse=True)[1]
    weights *= np.minimum(np.where(is_peer, _PEER_WORTH, _BEACON_WORTH) / np.bincount(link, weights)[link], 1.0)
    noise = max(*(np.median(each.noise["range"].sigma) for each in (guest.survey, host.survey)), _WIDTHS[-1] * typical)
    radii = np.hypot(np.array([*(radius for _, radius in known.values()), 0.0])[rows["first"]], noise)
    second, is_difference = beacons[rows["second"]], rows["kind"] == DIFFERENCE
    return _Ties(moving, first, second, is_difference, rows["value"], radii, weights, typical)


def rise_into(host: Submap, guest: Submap) -> float:
    """A submap that has no heights of its own moves at the other's level."""
    has_heights = [bool(each.survey and each.survey.site.has_heights) for each in (host, guest)]
    return 0.0 if has_heights[0] == has_heights[1] else host.states[0].level - guest.states[0].level


def _motions(ties: _Ties, mirror_nats: float, rng: np.random.Generator) -> tuple[Motions, float]:
    """Samples from many starts, and the usual miss under the best."""
    typical, centre = ties.typical_distance, ties.moving[:, :2].mean(0) @ [1, 1j]
    arms, picked = ties.moving[:, :2] @ [1, 1j] - centre, rng.integers(len(ties.values), size=_STARTS)
    turns, rays = np.exp(2j * np.pi * rng.random((2, _STARTS)))
    motions = Motions(np.arange(_STARTS) % 2 == 1, turns, 0 * turns)
    targets = ties.first[picked, :2] @ [1, 1j] + rays * np.abs(ties.values[picked])
    motions = motions._replace(shifts=targets - motions(arms[picked, None])[:, 0])
    least = np.diag([1.0, typical**-2, typical**-2])
    for width in _WIDTHS:
        misses, precisions, pulls = _linearised(ties, motions, arms, np.hypot(ties.radii, width * typical))
        motions = _stepped(motions, np.linalg.solve(precisions + least, pulls[..., None])[..., 0])
    # A normal variable's median size is 0.675 sigma.
    miss = float(np.median(np.abs(misses), 1).min() / 0.675)
    misses, precisions, _ = _linearised(ties, motions, arms, sigmas := np.hypot(ties.radii, miss))
    costs = (_FREEDOM + 1) / 2 * np.log1p((misses / sigmas) ** 2 / _FREEDOM) @ ties.weights
    costs += mirror_nats * motions.are_mirrored
    order = np.argsort(costs)
    chosen = np.repeat(order, shares_of(np.exp(costs.min() - costs[order]), SAMPLES))
    chosen = np.append(chosen[0], rng.permutation(chosen[1:]))
    # Along a ring the starts themselves spread, and a Gaussian would leave it.
    roots = np.linalg.cholesky(np.linalg.inv(precisions + least / _SURE_SHARE**2))[chosen]
    steps = (roots @ rng.standard_normal((SAMPLES, 3, 1)))[..., 0] * (np.arange(SAMPLES) > 0)[:, None]
    to_centre = Motions.none()._replace(shifts=np.array([-centre]))
    return _stepped(motions.picked(chosen), steps).after(to_centre), miss


def _linearised(ties: _Ties, motions: Motions, arms: Array, sigmas: Array) -> tuple[Array, Array, Array]:
    """Each start's misses, and its normal equations in the turn and the shift."""
    plan = motions(arms[None])
    places = np.stack([plan.real, plan.imag, np.broadcast_to(ties.moving[:, 2], plan.shape)], -1)
    values, by_place, *_ = KINDS[RANGE].predict(places, ties.first, ties.second)
    if (own := ties.is_difference).any():
        values[:, own], by_place[:, own], *_ = KINDS[DIFFERENCE].predict(
            places[:, own], ties.first[own], ties.second[own]
        )
    by_turn = ((by_place[..., :2] @ [1, 1j]) * (plan - motions.shifts[:, None]).conj()).imag
    slopes, misses = np.concatenate([by_turn[..., None], by_place[..., :2]], -1), ties.values - values
    weighed = (slopes * (ties.weights * (_FREEDOM + 1) / (_FREEDOM * sigmas**2 + misses**2))[..., None]).swapaxes(1, 2)
    return misses, weighed @ slopes, (weighed @ misses[..., None])[..., 0]


def _stepped(motions: Motions, steps: Array) -> Motions:
    return motions._replace(
        turns=motions.turns * np.exp(1j * steps[:, 0]), shifts=motions.shifts + steps[:, 1:] @ [1, 1j]
    )

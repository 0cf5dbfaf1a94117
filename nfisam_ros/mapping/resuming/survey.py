"""Laying a saved map on today's survey."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from nfisam_ros.frontend.chain import LEAST_SIGMA, Chain
from nfisam_ros.frontend.roster import KnownBeacon, beacon_variable
from nfisam_ros.graph import se2
from nfisam_ros.graph.variables import Array
from nfisam_ros.inference.posterior import Posterior
from nfisam_ros.mapping.resuming.refusal import Refusal

_AGREEING_SIGMAS, _AGREEING_METRES = 5.0, 0.3
_TRIED_PAIRS = 200
_NAMES = "beacons.file, or beacons.x and beacons.y,"


@dataclass(frozen=True)
class Overlay:
    new_T_old: Array | None
    """None if the map stays in its frame."""
    agreeing: list[str]
    """The mapped beacons whose entries are new, and fit the map."""
    restarted: list[str]
    """Those that must begin anew from their entries."""


def tolerance(sigma: Array | float) -> Array:
    return np.asarray(_AGREEING_METRES + _AGREEING_SIGMAS * sigma)


def overlay(
    old: Mapping[str, KnownBeacon], new: Mapping[str, KnownBeacon], chain: Chain, posterior: Posterior
) -> Overlay:
    before, now = ({each: known for each, known in listed.items() if known.position} for listed in (old, new))
    changed = [each for each, known in now.items() if each not in before or before[each].position != known.position]
    if not changed:
        return Overlay(None, [], [])
    # Where the old run has each beacon: by its survey if the ranges have not rejected that, and else by its map.
    trusted = {each: known for each, known in before.items() if each not in chain.rejected_entries}
    mapped = [each for each in now if each not in trusted and posterior.is_resolved(beacon_variable(each))]
    places, sigmas = _shape([posterior.recent[beacon_variable(each)] @ [1, 1j] for each in mapped], bool(trusted))
    common = [each for each in now if each in trusted]
    places = np.append(places, [complex(*trusted[each].position or ()) for each in common])
    sigmas = np.append(sigmas, [trusted[each].sigma for each in common])
    ids = [*mapped, *common]
    targets = np.array([complex(*now[each].position or ()) for each in ids])
    limits = tolerance(np.hypot(sigmas, [now[each].sigma for each in ids]))
    new_T_old = None
    if not trusted or np.sum(np.abs(places - targets) < limits) <= len(ids) / 2:
        new_T_old = _consensus(places, targets, limits)
        places = se2.to_world(new_T_old, np.column_stack([places.real, places.imag])) @ [1, 1j]
    misses = dict(zip(ids, np.abs(places - targets), strict=True))
    agreeing = [each for each, limit in zip(mapped, limits, strict=False) if misses[each] < limit and each in changed]
    # A prior that is in the tree cannot be taken back, so even a small mend begins the beacon anew.
    held = {each for each in common if misses[each] <= max(trusted[each].sigma, LEAST_SIGMA)}
    heard = [each for each in changed if beacon_variable(each) in posterior.recent]
    return Overlay(new_T_old, agreeing, [each for each in heard if each not in agreeing and each not in held])


def moved_entry(known: KnownBeacon, new_T_old: Array | None) -> KnownBeacon:
    if known.position is None or new_T_old is None:
        return known
    x, y = se2.to_world(new_T_old, np.array(known.position)).tolist()
    return replace(known, position=(x, y))


def _shape(clouds: list[Array], is_held: bool) -> tuple[Array, Array]:
    """The clouds' means and spreads. Unless a survey holds the map, its swing about the first pose is left out."""
    if not clouds:
        return np.zeros(0, complex), np.zeros(0)
    shape = np.array(clouds) if is_held else se2.without_common_motion(np.array(clouds))
    return shape.mean(1), np.sqrt(shape.var(1) / 2)


def _consensus(places: Array, targets: Array, limits: Array) -> Array:
    """The turn and shift on which most beacons agree, by trying pairs of them."""
    if len(places) < 2:
        raise Refusal(f"{_NAMES} give a survey that has fewer than two beacons in common with its map", "them")
    rng, best = np.random.default_rng(0), np.zeros(len(places), bool)

    def fitted(chosen: Array) -> Array:
        ours, theirs = (np.column_stack([side.real, side.imag])[chosen] for side in (places, targets))
        return se2.rigid_alignment(ours, theirs)

    for _ in range(min(_TRIED_PAIRS, 4 * math.comb(len(places), 2))):
        x, y, yaw = fitted(rng.choice(len(places), 2, replace=False))
        agrees = np.abs(complex(x, y) + places * np.exp(1j * yaw) - targets) < limits
        best = max(best, agrees, key=np.sum)
    if best.sum() < 2 or best.sum() <= len(places) / 2:
        raise Refusal(f"{_NAMES} give a survey that has another shape than its map, or is its mirror image", "them")
    return fitted(best)

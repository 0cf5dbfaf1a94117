"""Which of the frames that fit equally well the map is given in."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.ndimage import label

from nfisam_ros.graph.variables import Array
from nfisam_ros.tracking.kinds import FIX_X, FIX_Y
from nfisam_ros.tracking.problem import Problem
from nfisam_ros.tracking.site import Site
from nfisam_ros.tracking.state import YAW, State

_LEVEL_METRES = 0.15
"""A path whose height varies by less cannot tell a beacon above it from one below."""
_FLAT_SHARE, _CROSSING_SHARE, _MOST_STAYS = 0.1, 0.1, 4
"""Beacons lie in a plane if they are so flat. A path may cross it where it comes within this share of its furthest."""
MIRROR = np.diag([1.0, -1.0, 1.0])


def rule_of(site: Site) -> str:
    """What fixes the frame: "fixes", "survey", the first robot's "start", or the order of the "beacons"."""
    if site.has_fixes or site.is_surveyed.any():
        return "fixes" if site.has_fixes else "survey"
    return "start" if site.odometers[0] else "beacons"


def ranked(site: Site) -> list[int]:
    """The beacons in the order in which they fix the frame: by id, and the surveyed ones first."""
    return sorted(range(len(site.ids)), key=lambda each: (not site.is_surveyed[each], site.ids[each]))


def is_handed_by_rule(site: Site) -> bool:
    """Whether the map's mirror image is as good a map."""
    return not (site.has_odometry or site.has_fixes or site.is_surveyed.sum() > 2)


def anchors(problem: Problem, state: State) -> tuple[Array, Array]:
    """Where the state has the surveyed beacons and the fixes, and where they are said to be in plan."""
    site, rows = problem.site, problem.readings.rows
    own, east, north = site.is_surveyed & state.is_placed, rows[rows["kind"] == FIX_X], rows[rows["kind"] == FIX_Y]
    ours = np.vstack([state.beacons[own, :3], state.knots.at(state.path[:, :3], east["stamp"], east["robot"])])
    return ours, np.vstack([site.given[0][own, :2], np.column_stack([east["value"], north["value"]])])


def aligned(problem: Problem, state: State) -> State:
    """Turned about z and shifted onto the survey and the fixes. Without odometry it may be mirrored too."""
    ours, given = anchors(problem, state)
    if not len(ours):
        return state
    centre, target, turn = ours[:, :2].mean(0), given.mean(0), np.eye(3)
    arms, wanted = (ours[:, :2] - centre) @ [1, 1j], (given - target) @ [1, 1j]
    plain, mirrored = np.vdot(arms, wanted), np.vdot(arms.conj(), wanted)
    if is_mirrored := not state.has_yaw and abs(mirrored) > 1.001 * abs(plain):
        turn = MIRROR
    turn = about_z(np.angle(mirrored if is_mirrored else plain)) @ turn
    return state.moved(turn, np.append(target - turn[:2, :2] @ centre, 0.0))


def mirror_images(problem: Problem, state: State) -> Iterator[State]:
    """In the plane that the survey and the fixes lie nearest to: of it all, and of each long stay on one side."""
    places = anchors(problem, state)[0]
    if len(places) < 3:
        return
    _, extents, axes = np.linalg.svd(places - places.mean(0), full_matrices=False)
    normal, centre = axes[-1], places.mean(0)
    if state.has_yaw:  # Odometry tells left from right, but a level drive does not tell above from below.
        if abs(normal[2]) < 1 - _FLAT_SHARE or not is_level(state):
            return
        normal = np.array([0.0, 0.0, 1.0])
    image = state.moved(np.eye(3) - 2 * np.outer(normal, normal), 2 * (centre @ normal) * normal)
    yield replace(image, beacons=np.where(np.isnan(problem.site.given[0]), image.beacons, state.beacons))
    apart = np.abs((state.path[:, :3] - centre) @ normal)
    stays, count = label(apart > _CROSSING_SHARE * apart.max())
    if count > 1 and not state.has_yaw and extents[-1] < _FLAT_SHARE * extents[0]:
        for stay in np.argsort(-np.bincount(stays)[1:])[:_MOST_STAYS] + 1:
            yield replace(state, path=np.where((stays == stay)[:, None], image.path, state.path))


def is_level(state: State) -> bool:
    return bool(state.path[:, 2].std() < _LEVEL_METRES)


def upright(site: Site, state: State, beacons: Array) -> Array:
    """Above a level path, those beacons whose heights are not given. `beacons` may have leading axes."""
    level, folded = state.level, beacons.copy()
    if is_level(state):
        is_free = np.isnan(site.given[0][:, 2])
        folded[..., 2] = np.where(is_free, level + np.abs(beacons[..., 2] - level), beacons[..., 2])
    return folded


def framed(problem: Problem, state: State) -> State:
    """The first beacon by id is over the origin, the next is along x, and the one furthest from that axis is at y > 0.

    Surveyed beacons come first in that order, and stay where they are. The beacons are above the path on the whole.
    With odometry and no survey, the map begins as the first robot's odometry frame.
    """
    site = problem.site
    state = replace(state, beacons=upright(site, state, state.beacons))
    if problem.steps and rule_of(site) == "start":
        ours, read = state.path[0], problem.steps.track[0]
        turn = about_z(read[YAW] - ours[YAW])
        return state.moved(turn, (read[:3] - turn @ ours[:3]) * [1, 1, 0])
    if not (order := [each for each in ranked(site) if state.is_placed[each]]):
        return state
    level, surveyed = state.level, int(site.is_surveyed[order].sum())
    if not (site.has_heights or state.has_yaw) and state.beacons[order, 2].mean() < level:
        state = state.moved(np.diag([1.0, 1.0, -1.0]), np.array([0.0, 0.0, 2 * level]))
    if site.has_fixes or surveyed > 2:
        return state
    origin = state.beacons[order[0], :3] * [1, 1, 0]
    arms = (state.beacons[order, :2] - origin[:2]) @ [1, 1j]
    along = np.angle(arms[min(1, len(arms) - 1)])
    turn = about_z(-along)
    beside = arms if len(arms) > 2 else (state.path[:, :2] - origin[:2]) @ [1, 1j]
    sides = (beside * np.exp(-1j * along)).imag
    if is_handed_by_rule(site) and (sides[np.abs(sides).argmax()] < 0) != site.settings.map.mirror:
        turn = MIRROR @ turn
    turn = about_z(along * (surveyed == 2)) @ turn
    return state.moved(turn, origin * (surveyed > 0) - turn @ origin)


def about_z(angle: float) -> Array:
    cos, sin = np.cos(angle), np.sin(angle)
    return np.array([[cos, -sin, 0.0], [sin, cos, 0.0], [0.0, 0.0, 1.0]])

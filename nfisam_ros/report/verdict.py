"""Whether a map can be trusted, and what to do next, in plain words."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from nfisam_ros.mapping.integrity.findings import POOR_FIT
from nfisam_ros.report.site import BeaconView, SiteView

_MOST_NAMED = 6
_WALLS = " The map allows for walls. A beacon that hangs higher, or in plain sight, does better."
_NEIGHBOURS, _SHADOW_SHARE, _LEAST_SHADOWED = 9, 0.75, 0.04
"""A reading is in a shadow if this share of so many nearest to it are too long. A wall takes the last of a beacon's."""
_RING_SHARE = 0.35
"""Of its distance from the path. A cloud that is wider is a ring, and a narrower one an arc."""


class Finding(NamedTuple):
    kind: str
    """A fault, an open beacon, or a wall."""
    text: str
    beacon: str = ""


class Verdict(NamedTuple):
    level: str
    """good, open or bad."""
    headline: str
    findings: list[Finding]


def verdict_of(site: SiteView) -> Verdict:
    report, beacons = site.run.report, site.beacons
    # The tracker's own word on open beacons would say it twice.
    troubles = [each for each in report["troubles"] if not each.startswith("The readings do not yet tell")]
    faults = [_fault(each, site) for each in troubles]
    if not faults and report["range_fit"] < POOR_FIT:
        faults.append(Finding("fault", "Under half of the latest ranges fit the map. Check their unit and any survey."))
    findings, placed = [*faults, *_open_beacons(site), *_walls(site)], [each for each in beacons if not each.is_open]
    state = f"{len(placed)} of {len(beacons)} beacons are placed" if beacons else "There is no beacon"
    if placed:
        state += f", within {2 * max(each.sigma for each in placed):.2f} m (2 sigma) at worst"
    if faults:
        return Verdict("bad", f"Look into this before you use the map. {state}.", findings)
    if len(placed) < len(beacons):
        return Verdict("open", f"The map is not finished. {state}.", findings)
    return Verdict("good", f"No fault was found. {state}.", findings)


def _fault(text: str, site: SiteView) -> Finding:
    if not (beacon := next((b for b in site.beacons if b.is_suspect and text.startswith(f"Beacon {b.id!r}")), None)):
        return Finding("fault", text)
    if move := beacon.move:
        text += f" It was at about {_place(move.old_place)} until {move.stamp - site.began:.0f} s into the run, "
        text += f"and is now at {_place(beacon.place)}."
    return Finding("fault", text, beacon.id)


def _open_beacons(site: SiteView) -> Iterator[Finding]:
    own = [each for each in site.beacons if each.is_open]
    for beacon in own[:_MOST_NAMED]:
        yield Finding("open", f"Beacon {beacon.id} {_why_open(beacon)}", beacon.id)
    if rest := own[_MOST_NAMED:]:
        yield Finding("open", f"So it is with {len(rest)} more beacons, which are marked as open.", rest[0].id)


def _why_open(beacon: BeaconView) -> str:
    modes, heard_from = beacon.modes, beacon.misses.places
    if (
        len(modes) > 1
        and modes[0].covariance.trace() < (_RING_SHARE * np.linalg.norm(modes[0].mean - modes[1].mean)) ** 2
    ):
        places = " or ".join(_place(mode.mean) for mode in modes[:2])
        return f"could be on either side of the path, at {places}: go across the path there, with a turn."
    distance = np.median(np.linalg.norm(heard_from - beacon.place, axis=1)) if len(heard_from) else 0.0
    if beacon.sigma > _RING_SHARE * distance:
        where = f" round {_place(heard_from.mean(0))}" if len(heard_from) else ""
        return f"could be anywhere on a ring{where}: go past it, with a turn."
    return f"is known only within {2 * beacon.sigma:.1f} m of {_place(beacon.cloud.mean(0))}: go nearer, and round it."


def _walls(site: SiteView) -> Iterator[Finding]:
    """Ranges that are too long from one part of the floor, whenever the tag is there."""
    found = []
    for beacon in (each for each in site.beacons if not each.is_open and (each.move or not each.is_suspect)):
        misses = beacon.at_its_place
        places, is_long = misses.places, misses.metres > site.tolerance
        if is_long.sum() < _NEIGHBOURS:
            continue
        is_shadowed = is_long & (is_long[cKDTree(places).query(places, _NEIGHBOURS)[1]].mean(1) > _SHADOW_SHARE)
        if is_shadowed.mean() > _LEAST_SHADOWED:
            own = places[is_shadowed]
            # There may be several shadows, so it is the middle of the densest.
            middle = own[cKDTree(own).query(own, max(len(own) // 4, 2))[0][:, -1].argmin()] if len(own) > 1 else own[0]
            metres, share = np.median(misses.metres[is_shadowed]), is_shadowed.mean()
            text = f"Beacon {beacon.id} is likely behind a wall when the tag is near {_place(middle)}: "
            text += f"it reads about {metres:.1f} m too long from {share:.0%} of the path."
            found.append((-share, Finding("wall", text, beacon.id)))
    for index, (_, finding) in enumerate(sorted(found)[:_MOST_NAMED]):
        yield finding._replace(text=finding.text + _WALLS * (not index))


def _place(at: np.ndarray) -> str:
    return f"({at[0]:.1f}, {at[1]:.1f})"

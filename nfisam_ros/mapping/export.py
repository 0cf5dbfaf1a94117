"""An estimate as the beacon map that the next run can localise in."""

import math
from collections.abc import Mapping

import numpy as np

from nfisam_ros.frontend.roster import KnownBeacon, any_surveyed
from nfisam_ros.graph import se2
from nfisam_ros.graph.mounting import Mounting
from nfisam_ros.mapping.estimate import Estimate
from nfisam_ros.mapping.learning.summary import Summary

_WIDEST_CLOUD = 0.3
"""Of a beacon's distance from the path."""


def mapped_beacons(estimate: Estimate | None, listed: Mapping[str, KnownBeacon]) -> dict[str, KnownBeacon]:
    """The beacons that have one place, where the estimate has them. The rest stay as listed, or without a position.

    An id that has been heard only once is left out, and so is a listed place that the ranges have rejected.
    """
    if estimate is None:
        return dict(listed)
    beacons = dict(estimate.sensors.listed)
    for beacon_id in estimate.beacons:
        if beacon_id not in estimate.unconfirmed:
            beacons.setdefault(beacon_id, KnownBeacon())
    heard = [each for each in estimate.beacons if each not in {*estimate.health.silenced, *estimate.unconfirmed}]
    unresolved = set(estimate.unresolved)
    resolved = [each for each in heard if each not in unresolved or _is_one_cloud(estimate, each)]
    clouds = np.array([estimate.posterior.recent[estimate.beacons[beacon_id]] @ [1, 1j] for beacon_id in resolved])
    if len(resolved) > 1 and not any_surveyed(listed):
        # How the whole map swings about the first pose says nothing of its shape, and the next run has no such pose.
        clouds = se2.without_common_motion(clouds)
    summary = Summary(estimate.sensors, estimate.posterior.recent)
    for beacon_id, cloud in zip(resolved, clouds, strict=True):
        mean, sigma = complex(cloud.mean()), math.sqrt(cloud.var() / 2)
        height, offset = summary.height(beacon_id), summary.offset(beacon_id)
        # What was neither learned nor given is only assumed, and the next run may still learn it.
        mounting = estimate.sensors.chain.mountings.get(beacon_id, Mounting())
        given_height, given_offset = estimate.sensors.given(beacon_id)
        beacons[beacon_id] = KnownBeacon(
            (mean.real, mean.imag),
            sigma,
            height.value if mounting.height else given_height,
            offset.value if mounting.offset or given_offset is not None else None,
            height.sigma or 0.0,
            (offset.sigma or 0.0) if mounting.offset else 0.0,
        )
    return beacons


def _is_one_cloud(estimate: Estimate, beacon_id: str) -> bool:
    """An open beacon may be too wide for its ranges to be linear, and yet be told well by a place and a sigma."""
    beacon, (_, path) = estimate.beacons[beacon_id], estimate.path
    cloud = estimate.posterior.recent[beacon] @ [1, 1j]
    distance = np.median(np.abs(path[:, :2] @ [1, 1j] - cloud.mean()))
    # The middle of a ring, or of two sides, is empty.
    is_compact = (
        cloud.std() < _WIDEST_CLOUD * distance and np.quantile(np.abs(cloud - cloud.mean()), 0.1) < cloud.std() / 2
    )
    return bool(is_compact and len(estimate.posterior.modes(beacon)) == 1)

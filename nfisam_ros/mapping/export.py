"""An estimate as the beacon map that the next run can localise in."""

import math
from collections.abc import Mapping

import numpy as np

from nfisam_ros.frontend.roster import KnownBeacon, any_surveyed
from nfisam_ros.graph import se2
from nfisam_ros.graph.mounting import Mounting
from nfisam_ros.mapping.estimate import Estimate
from nfisam_ros.mapping.learning.summary import Summary


def mapped_beacons(estimate: Estimate | None, listed: Mapping[str, KnownBeacon]) -> dict[str, KnownBeacon]:
    """The resolved beacons where the estimate has them. The rest stay as listed, or without a position.

    An id that has been heard only once is left out, and so is a listed place that the ranges have rejected.
    """
    if estimate is None:
        return dict(listed)
    beacons = dict(estimate.sensors.listed)
    for beacon_id in estimate.beacons:
        if beacon_id not in estimate.unconfirmed:
            beacons.setdefault(beacon_id, KnownBeacon())
    unresolved = {*estimate.unresolved, *estimate.health.silenced}
    resolved = [beacon_id for beacon_id in estimate.beacons if beacon_id not in unresolved]
    clouds = np.array([estimate.posterior.recent[estimate.beacons[beacon_id]] @ [1, 1j] for beacon_id in resolved])
    if len(resolved) > 1 and not any_surveyed(listed):
        # How the whole map swings about the first pose says nothing of its shape, and the next run has no such pose.
        clouds = se2.without_common_motion(clouds)
    summary = Summary(estimate.sensors, estimate.posterior.recent)
    for beacon_id, cloud in zip(resolved, clouds, strict=True):
        mean, sigma = complex(cloud.mean()), math.sqrt(cloud.var() / 2)
        height, offset = summary.height(beacon_id).value, summary.offset(beacon_id).value
        # What was neither learned nor given is only assumed, and the next run may still learn it.
        mounting = estimate.sensors.chain.mountings.get(beacon_id, Mounting())
        given_height, given_offset = estimate.sensors.given(beacon_id)
        beacons[beacon_id] = KnownBeacon(
            (mean.real, mean.imag),
            sigma,
            height if mounting.height else given_height,
            offset if mounting.offset or given_offset is not None else None,
        )
    return beacons

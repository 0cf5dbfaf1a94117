"""What a run has learned, as plain numbers for a report, for diagnostics and for the next run."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from nfisam_ros.background import give_way
from nfisam_ros.graph.variables import Array, Samples
from nfisam_ros.mapping.learning.sensors import Sensors


class Spread(NamedTuple):
    value: float
    """The median, since a height may have a mode above the robot and one below."""
    sigma: float | None
    """None for a value that was not learned."""

    @classmethod
    def of(cls, samples: Array | float) -> "Spread":
        return cls(float(np.median(samples)), float(np.std(samples)) if np.ndim(samples) else None)


class Summary:
    """Each beacon's offset is what is left of it after the `range.offset` in `shared`, so that both can be applied."""

    def __init__(self, sensors: Sensors, samples: Samples) -> None:
        self._sensors, self._samples, given = sensors, samples, sensors.settings.range
        self.shared = sensors.parameters(samples)
        scaled_offset = given.offset * self.shared.get("range.scale", given.scale) / given.scale
        self._common_offset = self.shared.get("range.offset", scaled_offset) - scaled_offset

    def height(self, beacon_id: str) -> Spread:
        return Spread.of(self._sensors.height(beacon_id, self._samples))

    def offset(self, beacon_id: str) -> Spread:
        return Spread.of(self._sensors.offset(beacon_id, self._samples) - self._common_offset)

    def values(self, beacon_ids: Iterable[str]) -> dict[str, float]:
        """The shared values, and those that were learned of these beacons, as in `beacon.A.height_sigma`."""
        values, mountings = dict(self.shared), self._sensors.chain.mountings
        for beacon_id in filter(mountings.__contains__, beacon_ids):
            give_way()
            mounting = mountings[beacon_id]
            for name, latent, read in (
                ("height", mounting.height, self.height),
                ("offset", mounting.offset, self.offset),
            ):
                if latent and latent in self._samples:
                    key, (value, sigma) = f"beacon.{beacon_id}.{name}", read(beacon_id)
                    values |= {key: value, f"{key}_sigma": sigma or 0.0}
        return values

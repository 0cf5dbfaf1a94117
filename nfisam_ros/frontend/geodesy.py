"""Latitude and longitude as the map's x, y and z: east, north and up on the plane that touches WGS 84 at its origin."""

from dataclasses import dataclass

import pymap3d


@dataclass(frozen=True)
class Origin:
    latitude: float
    longitude: float
    altitude: float = 0.0

    def to_map(self, latitude: float, longitude: float, altitude: float | None = None) -> tuple[float, float, float]:
        own = self.altitude if altitude is None else altitude
        x, y, z = pymap3d.geodetic2enu(latitude, longitude, own, self.latitude, self.longitude, self.altitude)
        return float(x), float(y), float(z)

    def to_globe(self, x: float, y: float, z: float) -> tuple[float, float, float]:
        """Latitude, longitude and altitude."""
        latitude, longitude, altitude = pymap3d.enu2geodetic(x, y, z, self.latitude, self.longitude, self.altitude)
        return float(latitude), float(longitude), float(altitude)


def is_on_globe(latitude: float, longitude: float) -> bool:
    """A receiver with no fix often gives two zeros."""
    return abs(latitude) <= 90 and abs(longitude) <= 360 and bool(latitude or longitude)

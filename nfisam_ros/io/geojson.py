"""The beacon map as GeoJSON (RFC 7946), for a site whose place on the globe is known."""

import json
from collections.abc import Mapping
from pathlib import Path

from nfisam_ros.frontend.geodesy import Origin
from nfisam_ros.frontend.roster import KnownBeacon
from nfisam_ros.io.atomic import replacing


def write_geojson(beacons: Mapping[str, KnownBeacon], origin: Origin, path: Path) -> None:
    """A beacon with no place has no geometry."""
    features = []
    for beacon_id, known in beacons.items():
        point, properties = None, {"sigma": round(known.sigma, 4)} if known.position else {}
        if known.position:
            latitude, longitude, altitude = origin.to_globe(*known.position, known.height or 0.0)
            point = {"type": "Point", "coordinates": [round(longitude, 9), round(latitude, 9), round(altitude, 4)]}
        features.append({"type": "Feature", "geometry": point, "properties": {"beacon": beacon_id, **properties}})
    with replacing(path) as file:
        file.write(json.dumps({"type": "FeatureCollection", "features": features}, indent=1).encode())

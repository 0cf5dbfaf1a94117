"""Settings of the map's frame."""

from dataclasses import dataclass

from nfisam_ros.errors import InputError
from nfisam_ros.settings.schema import setting


@dataclass(frozen=True)
class MapSettings:
    origin: tuple[float, ...] = setting(
        (),
        "Latitude and longitude of the map's origin, and perhaps its altitude. If empty, those of the first fix.",
        minimum=-1e5,
        maximum=1e5,
    )
    mirror: bool = setting(False, "Mirror a map whose handedness nothing tells, as with no odometry and no survey.")

    def __post_init__(self) -> None:
        origin = self.origin
        if origin and not (len(origin) in (2, 3) and abs(origin[0]) <= 90 and abs(origin[1]) <= 360):
            raise InputError(f"map.origin must be a latitude and a longitude in degrees, not {list(origin)}")

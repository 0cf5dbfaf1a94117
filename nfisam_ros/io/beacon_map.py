"""The beacon map as a CSV file: what one run exports and the next localises in."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path

from nfisam_ros.errors import InputError
from nfisam_ros.frontend.geodesy import Origin, is_on_globe
from nfisam_ros.frontend.roster import KnownBeacon
from nfisam_ros.inference import MAX_BEACONS
from nfisam_ros.io.atomic import replacing
from nfisam_ros.io.carried_values import carried_lines, is_carried_line
from nfisam_ros.io.tables import has_columns, read_table, table_text
from nfisam_ros.io.text import Warn, ignore, quoted
from nfisam_ros.settings import Settings
from nfisam_ros.settings.frontend import FARTHEST, BeaconSettings

_DEGREES = ["latitude", "longitude"]


def known_beacons(
    settings: BeaconSettings, warn: Warn = ignore, origin: Origin | None = None
) -> dict[str, KnownBeacon]:
    """Those of `beacons.file` and of `beacons.ids`. What the parameters say of a beacon wins over the file."""
    sigmas = settings.sigma or BeaconSettings.sigma
    common_sigma = sigmas[0] if len(sigmas) == 1 else BeaconSettings.sigma[0]
    beacons = read_beacon_map(Path(settings.file).expanduser(), common_sigma, warn, origin) if settings.file else {}
    for index, beacon_id in enumerate(settings.ids):
        filed = beacons.get(beacon_id, KnownBeacon())
        if len(settings.z) > 1:
            filed = replace(filed, height=settings.z[index], height_sigma=0.0)
        if len(settings.offsets) > 1:
            filed = replace(filed, offset=settings.offsets[index], offset_sigma=0.0)
        if index < len(settings.x):
            sigma = sigmas[index] if len(sigmas) > 1 else common_sigma
            filed = replace(filed, position=(settings.x[index], settings.y[index]), sigma=sigma)
        beacons[beacon_id] = filed
    if len(beacons) > MAX_BEACONS:
        raise InputError(f"beacons.ids and beacons.file list {len(beacons)} beacons; the limit is {MAX_BEACONS}")
    return beacons


def map_origin(settings: Settings) -> Origin | None:
    """`map.origin`, or else the first beacon of a survey in degrees."""
    if settings.map.origin:
        return Origin(*settings.map.origin)
    if not (settings.beacons.file and _is_in_degrees(path := Path(settings.beacons.file).expanduser())):
        return None
    table = read_table(path, ["beacon", *_DEGREES], dict.fromkeys(_DEGREES), text=["beacon"])
    places = (place for place in zip(*map(table.columns.__getitem__, _DEGREES), strict=True) if None not in place)
    return Origin(*next((place for place in places if is_on_globe(*place)), (0.0, 0.0)))


def _is_in_degrees(path: Path) -> bool:
    return not has_columns(path, ["beacon", "x", "y"]) and has_columns(path, ["beacon", *_DEGREES])


def read_beacon_map(
    path: Path, default_sigma: float, warn: Warn = ignore, origin: Origin | None = None
) -> dict[str, KnownBeacon]:
    """A row with empty x and y is a beacon that exists, and is still to be mapped. Degrees need an `origin`."""
    axes = _DEGREES if origin and _is_in_degrees(path) else ["x", "y"]
    optional = dict.fromkeys([*axes, "z"]) | {
        "sigma": default_sigma,
        "offset": None,
        "z_sigma": 0.0,
        "offset_sigma": 0.0,
    }
    table = read_table(path, ["beacon", *axes], optional, text=["beacon"])
    if not table.lines:
        raise table.no_rows("the file lists no beacons")
    for warning in table.warnings:
        warn(warning)
    beacons: dict[str, KnownBeacon] = {}
    for row, (beacon_id, x, y, z, sigma, offset, *others) in enumerate(zip(*table.columns.values(), strict=True)):
        if x is None and is_carried_line(beacon_id):
            continue  # Some programs put every cell in quotes, and then this is no comment to the table.
        if not beacon_id or beacon_id in beacons:
            raise table.error(row, f"beacon {quoted(beacon_id)} is listed twice" if beacon_id else "the id is empty")
        if (x is None) != (y is None):
            raise table.error(row, f"give both {' and '.join(axes)}, or neither")
        if origin and axes is _DEGREES and x is not None:
            if not is_on_globe(x, y):
                raise table.error(row, f"{x} and {y} are no latitude and longitude in degrees")
            x, y, up = origin.to_map(x, y, z)
            z = None if z is None else up
        if (
            not all(abs(number or 0.0) < FARTHEST for number in (x, y, z, sigma, offset, *others))
            or min(sigma, *others) < 0
        ):
            raise table.error(row, "x, y, z, sigma and offset must be finite numbers of metres, and no sigma negative")
        height_sigma, offset_sigma = (own * (value is not None) for own, value in zip(others, (z, offset), strict=True))
        if len(beacons) >= MAX_BEACONS:
            raise table.error(row, f"there are more beacons than the limit of {MAX_BEACONS}")
        beacons[beacon_id] = KnownBeacon(None if x is None else (x, y), sigma, z, offset, height_sigma, offset_sigma)
    return beacons


def write_beacon_map(
    beacons: Mapping[str, KnownBeacon],
    path: Path,
    carried: Mapping[str, float] | None = None,
    notes: Iterable[str] = (),
) -> None:
    """The `carried` values and the `notes` follow the table, as comments."""

    def cells(beacon: KnownBeacon) -> list[float | str]:
        numbers = [*(beacon.position or (None, None)), beacon.height, beacon.sigma if beacon.position else None]
        numbers += beacon.offset, beacon.height_sigma or None, beacon.offset_sigma or None
        return ["" if number is None else round(number, 4) for number in numbers]

    rows = [[beacon_id, *cells(beacon)] for beacon_id, beacon in beacons.items()]
    with replacing(path) as file:
        file.write(table_text(["beacon", "x", "y", "z", "sigma", "offset", "z_sigma", "offset_sigma"], rows).encode())
        file.write(carried_lines(carried or {}).encode())
        file.write("".join(f"# {note}\n" for note in notes).encode())

"""The units that a table may state. Each is given by how many of it make a second, a metre or a radian."""

import math
from collections.abc import Mapping


def _spelled(counts: Mapping[str, float]) -> dict[str, float]:
    return {name: count for names, count in counts.items() for name in names.split()}


TIME = _spelled(
    {
        "s sec secs second seconds": 1.0,
        "ms msec msecs millis millisec millisecond milliseconds": 1e3,
        "us \N{GREEK SMALL LETTER MU}s usec usecs micros microsec microsecond microseconds": 1e6,
        "ns nsec nsecs nanos nanosec nanosecs nanosecond nanoseconds": 1e9,
        "min minutes": 1 / 60,
    }
)
LENGTH = _spelled(
    {
        "m metre metres meter meters": 1.0,
        "dm": 10.0,
        "cm centimetre centimetres centimeter centimeters": 100.0,
        "mm millimetre millimetres millimeter millimeters": 1000.0,
        "km": 1e-3,
        "ft foot feet": 1 / 0.3048,
        "in inch inches": 1 / 0.0254,
    }
)
AREA = {name + square: count**2 for name, count in LENGTH.items() for square in ("2", "^2", "\N{SUPERSCRIPT TWO}")}
ANGLE = _spelled(
    {
        "rad rads radian radians": 1.0,
        "mrad": 1e3,
        "deg degs degree degrees \N{DEGREE SIGN}": 180 / math.pi,
        "cdeg": 18000 / math.pi,
    }
)
DEGREES = {name: count / ANGLE["deg"] for name, count in ANGLE.items()}
ALL = TIME | LENGTH | AREA | ANGLE

OF_COLUMN = {
    "time": TIME,
    "variance": AREA,
    **dict.fromkeys(["range", "difference", "sigma", "offset", "x", "y", "z"], LENGTH),
    **dict.fromkeys(["latitude", "longitude"], DEGREES),
    **dict.fromkeys(["yaw", "roll", "pitch"], ANGLE),
}

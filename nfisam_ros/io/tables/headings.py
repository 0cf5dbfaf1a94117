"""What a column's heading means: its usual other names, a message's field path, and a unit."""

import re
from dataclasses import dataclass

from nfisam_ros.io.tables import units

_BEACONS = "beacon anchor landmark transponder responder station"
# For each column, its other names, and after the bar those that count only if there is nothing better.
_NAMES = {
    "time": "timestamp time_stamp stamp datetime date_time unix_time ros_time epoch utc | t ts elapsed elapsed_time",
    "date": "",
    "beacon": " ".join(f"{each} {each}_id {each}id {each}_name" for each in _BEACONS.split())
    + " | id name label node node_id address addr mac",
    "reference": "reference_id ref ref_id reference_beacon reference_anchor ref_anchor | master base",
    "other": "other_id other_beacon other_anchor peer peer_id | to",
    "difference": "diff tdoa range_difference distance_difference distance_diff range_diff | delta",
    "latitude": "lat",
    "longitude": "lon lng long",
    "range": "distance dist dis ranges distances measured_range measured_distance slant_range | r d",
    "sigma": "std stddev std_dev stdev sd standard_deviation range_sigma range_std range_stddev distance_std "
    "sigma_range std_range | uncertainty",
    "variance": "var range_variance range_var distance_variance | covariance cov",
    "candidates": "candidate_ids",
    "tag": "tag_id tagid tag_name | frame_id",
    "robot": "robot_id robotid robot_name vehicle vehicle_id agent agent_id",
    "unit": "units range_unit",
    "offset": "range_offset",
    "z_sigma": "sigma_z height_sigma z_std std_z",
    "offset_sigma": "sigma_offset offset_std",
    "x": "position_x translation_x pose_x pos_x x_pos px odom_x | tx east easting",
    "y": "position_y translation_y pose_y pos_y y_pos py odom_y | ty north northing",
    "z": "position_z translation_z pose_z pos_z z_pos pz odom_z height | tz altitude alt elevation up h",
    "yaw": "theta heading psi yaw_angle pose_theta odom_yaw odom_theta \N{GREEK SMALL LETTER THETA} | th angle",
    "roll": "",
    "pitch": "",
    **{f"q{a}": f"q_{a} orientation_{a} rotation_{a} quat_{a} quaternion_{a}" for a in "xyzw"},
}
_HEADER_STAMP, _OWN_NAME, _OTHER_NAME, _WEAK_NAME, _BARE_UNIT = range(5)
"""The ranks. Of several columns with one meaning, that of the lowest is read."""
_MEANINGS = {
    alias: (name, rank)
    for name, aliases in _NAMES.items()
    for rank, group in zip((_OWN_NAME, _OTHER_NAME, _WEAK_NAME), [name, *aliases.split("|")], strict=False)
    for alias in group.split()
} | {"header_stamp": ("time", _HEADER_STAMP)}
KNOWN_NAMES = [name for name in _MEANINGS if len(name) > 3]

_BRACKETS = re.compile(r"\s*[(\[{]\s*(?:in )?([^\d\s)\]}][^)\]}]*?)\s*[)\]}]$", re.IGNORECASE)
_LAST_WORD = re.compile(r"(?:[_ ]in)?[_ /.-]+([^_ /.-]+)$|(?<=[a-z])([A-Z][a-z]*)$")
_MOTION = frozenset(["twist", "linear", "angular", "velocity", "vel", "acceleration", "accel", "speed"])
_HARMLESS = _MOTION | frozenset(
    [
        *("seq", "sequence", "index", "idx", "unnamed", "row", "no", "count", "frame", "covariance", "cov"),
        *("rssi", "rss", "snr", "power", "rx", "fp", "vx", "vy", "vz", "wx", "wy", "wz", "v", "omega"),
        *("note", "notes", "comment", "comments", "description", "radiation", "view"),
    ]
)
"""A heading with one of these words holds nothing that the estimate could use."""


@dataclass(frozen=True)
class Heading:
    text: str
    stem: str
    """The text without its unit."""
    unit: str = ""
    meaning: str = ""
    """The name that the readers know this column by. Empty if they know none."""
    rank: float = 0.0
    owner: tuple[str, ...] = ()
    """The start of a field path, as `gyro` is of `gyro.z`."""
    is_guess: bool = False
    """Whether its name often means something else."""

    @classmethod
    def of(cls, cell: str) -> "Heading":
        text = cell.strip()
        stem, unit = _without_unit(text)
        if not unit and text.casefold() in units.TIME.keys() - {"min"}:
            return cls(text, "", text.casefold(), "time", _BARE_UNIT)
        path = [words for part in re.split("[./]", stem) if (words := _words(part))]
        names = ["_".join(word for part in path[-depth:] for word in part) for depth in (2, 1)]
        known = next((name for name in names if name in _MEANINGS), "")
        if not known or not _MOTION.isdisjoint(_words(stem)):
            return cls(text, stem, unit)
        meaning, rank = _MEANINGS[known]
        # Beside `range`, a `range_mm` or a `raw.range` is the other column.
        is_plain = not unit or (units.ALL.get(unit) == 1 and bool(_BRACKETS.search(text)))
        owner = tuple("_".join(part) for part in path[: -2 if known == names[0] else -1])
        demotion = 1.5 if owner and known != names[0] else 0.0 if is_plain else 0.5
        return cls(text, stem, unit, meaning, rank + demotion, owner, rank == _WEAK_NAME)

    @property
    def has_own_name(self) -> bool:
        return self.words[-1:] == [self.meaning]

    @property
    def words(self) -> list[str]:
        return _words(self.stem)

    @property
    def is_harmless(self) -> bool:
        if self.words[-2:] in (["min", "range"], ["max", "range"]):
            return True
        return not _words(self.text) or not _HARMLESS.isdisjoint(word.rstrip("0123456789") for word in self.words)


def _without_unit(text: str) -> tuple[str, str]:
    """Whatever stands in brackets is a unit. A last word is one only if it is known."""
    if found := _BRACKETS.search(text):
        return text[: found.start()], found[1].casefold()
    if (found := _LAST_WORD.search(text)) and (unit := (found[1] or found[2]).casefold()) in units.ALL:
        return text[: found.start()], unit
    return text, ""


def _words(text: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub("(?<=[a-z])(?=[A-Z])", "_", text).casefold())

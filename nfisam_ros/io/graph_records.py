"""What the graph formats share: lines of words, declared variables, and the order of poses in time."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Generic, TypeVar

import numpy as np

from nfisam_ros.errors import InputError
from nfisam_ros.graph.variables import Array, Beacon, Pose, Variable
from nfisam_ros.inference import MAX_BEACONS
from nfisam_ros.io.text import line_error, parse_number, quoted, read_text, suggestion

MAX_POSES = 50_000
MAX_RECORDS = 1_000_000
GAUGE_SIGMA = 1e-3
"""Of a prior that only fixes the frame."""
_LARGEST = 1e12
"""Squares of larger numbers would lose every digit that matters, and no map is that large."""
_TITLE_LINES = 100
_SMALLEST_SIGMA = 1e-15
_THREE_DIMENSIONAL = re.compile(r"SE3|XYZ|R3", re.IGNORECASE)
_TWO_DIMENSIONAL = re.compile(r"SE2|_XY\b", re.IGNORECASE)
_ROBOT_AND_INDEX = re.compile(r"(\D*)(\d{1,18})", re.ASCII)

Parsed = TypeVar("Parsed")


class Record:
    """The words of one line after its name, taken from left to right."""

    def __init__(self, words: list[str], variables: Mapping[str, Variable]) -> None:
        self._left, self._variables = words[::-1], variables

    def __bool__(self) -> bool:
        return bool(self._left)

    def __len__(self) -> int:
        return len(self._left)

    def word(self, what: str) -> str:
        if not self._left:
            raise InputError(f"the line ends before {what}")
        return self._left.pop()

    def keyword(self, *choices: str) -> str:
        word = self.word(choices[0])
        for choice in choices:
            if choice.lower() == word.lower():
                return choice
        raise InputError(f"expected {' or '.join(choices)}, but found {quoted(word)}")

    def is_before(self, keyword: str) -> bool:
        return bool(self._left) and self._left[-1].lower() != keyword.lower()

    def variable(self, *kinds: type[Variable]) -> Any:
        name = self.word("a variable's name")
        if name not in self._variables:
            raise InputError(f"the variable {quoted(name)} is not declared")
        if not isinstance(variable := self._variables[name], kinds):
            raise InputError(f"{name} is a {type(variable).__name__.lower()}, not a {kinds[0].__name__.lower()}")
        return variable

    def number(self, what: str, largest: float = _LARGEST) -> float:
        word = self.word(what)
        try:
            value = parse_number(word)
        except InputError:
            raise InputError(f"expected a number for {what}, but found {quoted(word)}") from None
        if not abs(value) <= largest:
            raise InputError(f"{what} must be finite and at most {largest:g} in size, not {quoted(word)}")
        return value

    def numbers(self, count: int, what: str, largest: float = _LARGEST) -> Array:
        if len(self) < count:
            raise InputError(f"{what} needs {count} numbers, but the line has only {len(self)} left")
        return np.array([self.number(what, largest) for _ in range(count)])

    def positive(self, what: str) -> float:
        if (value := self.number(what)) < _SMALLEST_SIGMA:
            raise InputError(f"{what} must be positive and at least {_SMALLEST_SIGMA:g}, not {value:g}")
        return value


@dataclass(frozen=True)
class Declaration:
    variable: Variable
    value: Array | None
    stamp: float = 0.0
    height: float | None = None


@dataclass(frozen=True)
class GraphFormat(Generic[Parsed]):
    """Readers by the name of their record, which is the first word or words of a line."""

    declarations: Mapping[str, Callable[[Record], Declaration]]
    factors: Mapping[str, Callable[[Record], Parsed]]
    name_words: Mapping[str, int]
    """How many words a name has, by its first in lower case. One if not listed."""
    is_3d: bool = False


class GraphBuilder(Generic[Parsed]):
    """Reads a file. Declarations go first, so they may stand anywhere in it."""

    def __init__(self, path: Path, graph_format: GraphFormat[Parsed]) -> None:
        self.path, self.format = path, graph_format
        self.variables: dict[str, Variable] = {}
        self.truth: dict[Variable, Array] = {}
        self.true_heights: dict[Variable, float] = {}
        self._given_stamps: dict[Pose, float] = {}
        records = self._records()
        for line, declaration in self._parse(records, graph_format.declarations):
            self._declare(line, declaration)
        self.factors: list[Parsed] = [factor for _, factor in self._parse(records, graph_format.factors)]
        if not self.factors:
            raise InputError(f"{path}: the graph has no factors")

    def stamps(self) -> dict[Pose, float]:
        """In time order. Each robot's poses keep the order of their indices, and missing stamps are interpolated."""
        order: list[tuple[float, int, Pose]] = []
        for poses in robots(self._given_stamps).values():
            stamps = _filled(np.array([self._given_stamps[pose] for pose in poses]))
            order += zip(stamps.tolist(), range(len(poses)), poses, strict=True)
        return {pose: stamp for stamp, _, pose in sorted(order)}

    def _records(self) -> list[tuple[int, str, list[str]]]:
        lines = read_text(self.path).split("\n")
        if len(lines) > MAX_RECORDS + 1:
            raise InputError(f"{self.path}: the graph has more lines than the limit of {MAX_RECORDS:,}")
        names = {name.lower(): name for name in (*self.format.declarations, *self.format.factors)}
        records: list[tuple[int, str, list[str]]] = []
        for number, line in enumerate(lines, 1):
            words = line.split()
            words = words[: next((at for at, word in enumerate(words) if word[0] == "#"), None)]
            if not words:
                continue
            length = self.format.name_words.get(words[0].lower(), 1)
            name = " ".join(words[:length])
            if name.lower() in names:
                records.append((number, names[name.lower()], words[length:]))
            elif number <= _TITLE_LINES and not (records or _has_numbers(words) or suggestion(name.lower(), names)):
                continue
            elif self.format.is_3d and _TWO_DIMENSIONAL.search(name):
                raise line_error(self.path, number, f"{quoted(name)} is a planar record, and the graph is 3D")
            elif not self.format.is_3d and _THREE_DIMENSIONAL.search(name):
                cause = "is a 3D record; a 3D graph is a .pyfg file with no planar records"
                raise line_error(self.path, number, f"{quoted(name)} {cause}")
            else:
                raise line_error(self.path, number, f"unknown record {quoted(name)}{suggestion(name, names.values())}")
        return records

    def _parse(
        self, records: list[tuple[int, str, list[str]]], readers: Mapping[str, Callable[[Record], Any]]
    ) -> Iterable[tuple[int, Any]]:
        for line, name, words in records:
            if name in readers:
                record = Record(words, self.variables)
                try:
                    result = readers[name](record)
                    if record:
                        raise InputError(f"{quoted(record.word(''))} is more than the record takes")
                except InputError as error:
                    raise line_error(self.path, line, f"{name}: {error}") from None
                yield line, result

    def _declare(self, line: int, declaration: Declaration) -> None:
        variable = declaration.variable
        if variable in self.variables:
            raise line_error(self.path, line, f"the variable {quoted(variable)} is declared twice")
        self.variables[variable] = variable
        if declaration.value is not None:
            self.truth[variable] = declaration.value
        if declaration.height is not None:
            self.true_heights[variable] = declaration.height
        if isinstance(variable, Pose):
            self._given_stamps[variable] = declaration.stamp
        if len(self._given_stamps) > MAX_POSES:
            raise line_error(self.path, line, f"the graph has more poses than the limit of {MAX_POSES:,}")
        if isinstance(variable, Beacon) and len(self.variables) - len(self._given_stamps) > MAX_BEACONS:
            raise line_error(self.path, line, f"the graph has more beacons than the limit of {MAX_BEACONS}")


def robots(poses: Iterable[Pose]) -> dict[str, list[Pose]]:
    """Poses named like A0, A1 and B0, by robot and in order of index. Other names are one robot, as given."""
    poses, indexed = list(poses), defaultdict(list)
    for pose in poses:
        if not (match := _ROBOT_AND_INDEX.fullmatch(pose)):
            return {"": poses}
        indexed[match[1]].append((int(match[2]), pose))
    return {robot: [pose for _, pose in sorted(pairs)] for robot, pairs in indexed.items()}


def checked_distance(distance: float, sigma: float) -> float:
    """Gaussian noise may take a short range a little below zero."""
    if distance < -6 * sigma:
        raise InputError(f"the distance {distance:g} is negative")
    return distance


def _filled(stamps: Array) -> Array:
    """Rising stamps. One that is 0 or does not rise is missing; without two to go by, poses are a second apart."""
    places = np.arange(len(stamps))
    latest = np.maximum.accumulate(np.where(stamps == 0, -np.inf, stamps))
    known = places[latest > np.append(-np.inf, latest[:-1])]
    if not len(known):
        return 1.0 * places
    period = np.ptp(stamps[known]) / np.ptp(known) if len(known) > 1 else 1.0
    filled = np.interp(places, known, stamps[known]) + period * (places - places.clip(known[0], known[-1]))
    # A first stamp of 0 is a real one if the clock plainly starts there.
    if stamps[0] == 0 and known[0] == 1 and 0 < filled[1] <= 10 * period:
        filled[0] = 0.0
    return np.asarray(filled)


def _has_numbers(words: list[str]) -> bool:
    return sum(bool(re.fullmatch(r"[-+]?[\d.,]+(e[-+]?\d+)?", word)) for word in words) >= 3

"""The routes of the simulated robot. Each is endless, starts at 0 heading along x, and is in steps: x + iy."""

import math
from collections.abc import Iterator
from itertools import cycle

from numpy.random import Generator


def lawnmower(columns: int, rows: int, lane_steps: int) -> list[complex]:
    """One sweep of the grid, in lanes `lane_steps` rows apart."""
    points: list[complex] = []
    for lane, row in enumerate(range(0, rows, lane_steps)):
        along = range(columns)[:: -1 if lane % 2 else 1]
        if lane:
            points += [complex(along[0], between) for between in range(row - lane_steps + 1, row)]
        points += [complex(column, row) for column in along]
    return points


def there_and_back(points: list[complex]) -> Iterator[complex]:
    return cycle(points + points[-2:0:-1])


def circuit(columns: int, rows: int, lane_steps: int) -> list[complex]:
    """One sweep, and then home along the grid's edge and the first lane."""
    points = lawnmower(columns, rows, lane_steps)
    column, row = int(points[-1].real), int(points[-1].imag)
    down = [complex(column, between) for between in reversed(range(row))]
    return [*points, *down, *map(complex, reversed(range(column)))]


def corridor(columns: int, rows: int) -> Iterator[complex]:
    """Straight along the grid's edge, a left turn, and so on round it."""
    point = 0j
    for side, length in cycle(enumerate([columns - 1, rows - 1] * 2)):
        for _ in range(length):
            yield point
            point += (1, 1j, -1, -1j)[side]


def random_walk(columns: int, rows: int, rng: Generator) -> Iterator[complex]:
    """From vertex to vertex of the grid, never straight back."""
    point, move = 0j, 1 + 0j
    while True:
        yield point
        point += move
        turns = (move, move * 1j, move * -1j)
        moves = [turn for turn in turns if 0 <= (point + turn).real < columns and 0 <= (point + turn).imag < rows]
        move = moves[rng.integers(len(moves))]


def laps(columns: int, rows: int) -> Iterator[complex]:
    """Smooth laps that shrink and grow, as the mower of the Plaza recordings drives. Centred on x = 0."""
    half_width, half_height = (columns - 1) / 2, (rows - 1) / 2
    point, angle, angle_step = 0j, 0.0, 0.02 / max(half_width, half_height)
    while True:
        yield point
        ahead = point
        while abs(ahead - point) < 1:
            angle += angle_step
            size = 0.7 + 0.3 * math.cos(angle / 4.7)
            ahead = complex(half_width * size * math.sin(angle), half_height * (1 - size * math.cos(angle)))
        point += (ahead - point) / abs(ahead - point)

"""A measurement's model: one function that gives its residual and the slopes, and the kernels that follow from it.

The kernels take many residuals at once. `world` is (rows, count), and each residual has a line of `rows`, which says
where its coordinates lie there, and a line of `numbers`, whose layout `Model` gives. Coordinates that a measurement
lacks lie in the first three rows, which are zero.
"""

import inspect
import zlib
from collections.abc import Callable, Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from nfisam_ros.graph.variables import Array
from nfisam_ros.jit import (
    Kernel,
    exp_of_negative,
    flattened,
    gather,
    inlined,
    lanes,
    log_of_positive,
    nested,
    pulled,
    store,
)

Function = Callable[..., Sequence[Sequence[Any]]]

RIVALS, LOG_WEIGHT, FIRST_CONSTANT = 0, 1, 2
"""A line of numbers begins with how many further residuals its factor has, and the log of its own weight.
The constants and the whitening follow, and then three numbers for each component of the noise:
the log of its peak, its precision and its bias."""
ZERO_ROWS = 3

_BLOCK = 504
"""Particles at a time, so that their slopes stay in the cache. With a power of two, all lines would compete there."""
_SIGNATURE = "void(f8[:, ::1], i8[:, ::1], f8[:, ::1], {})"


class Model:
    """The function takes the coordinates of each variable in turn, and then the measurement's constants.

    It returns a tuple for each dimension of the residual: the value, and its slope in each coordinate. Its arguments
    may be arrays, which broadcast.
    """

    def __init__(self, function: Function, dims: Sequence[int], compiled: bool, scale_column: int | None) -> None:
        self.function, self.dims, self.scale_column = inlined(function), tuple(dims), scale_column
        self.axes = np.array([axis for dim in dims for axis in range(dim)])
        self.width, arguments = len(self.axes), len(inspect.signature(function).parameters)
        self.dim = len(function(*np.linspace(1.0, 2.0, arguments)))
        self.first_whitening = FIRST_CONSTANT + arguments - self.width
        self.first_noise = self.first_whitening + self.dim**2
        self._evaluate: Callable[..., None] = partial(_evaluate_in_numpy, self)
        self.add_density: Callable[..., None] = partial(_add_density_in_numpy, self)
        """Takes world, rows, numbers, gradient, weight and total. It adds the log-density to the last, and `weight`
        times its gradient to `gradient`, unless that is empty."""
        if compiled:
            self._evaluate = self._kernel(_evaluating(self), "f8[:, :, :, ::1]", self._evaluate)
            self.add_density = self._kernel(_adding_density(self), "f8[:, ::1], f8[::1], f8[::1]", self.add_density)

    def evaluate(self, world: Array, rows: Array, numbers: Array) -> Array:
        """Each residual followed by its slopes, shape (residuals, count, dim, 1 + width)."""
        table = np.empty((len(rows), world.shape[1], self.dim, 1 + self.width))
        self._evaluate(world, rows, numbers, table)
        return table

    def whitening(self, numbers: Array) -> Array:
        return numbers[:, self.first_whitening : self.first_noise].reshape(-1, self.dim, self.dim)

    def noise(self, numbers: Array) -> Array:
        """The components' log peaks, precisions and biases, shape (3, components, residuals)."""
        return numbers[:, self.first_noise :].reshape(len(numbers), -1, 3).T

    def log_terms(self, residuals: Array, numbers: Array) -> tuple[Array, Array]:
        """For residuals of shape (residuals, count, dim), each noise component's weighted log-likelihood, shape
        (components, residuals, count), and its gradient in the residual."""
        whitening, (log_peak, precision, bias) = self.whitening(numbers), self.noise(numbers)[..., None, None]
        error = residuals @ whitening.transpose(0, 2, 1) - bias
        terms = numbers[:, LOG_WEIGHT, None] + log_peak[..., 0] - 0.5 * (precision * error**2).sum(-1)
        return terms, -(precision * error) @ whitening

    def _kernel(self, function: Callable[..., None], last_arguments: str, twin: Callable[..., None]) -> Kernel:
        # numba keeps one cache for each name, and would not notice a change to the model's own source.
        source = zlib.crc32(Path(inspect.getfile(self.function)).read_bytes(), _shared_source())
        function.__name__ += self.function.__name__
        function.__qualname__ = f"{function.__name__}_{source:x}"
        return Kernel(function, _SIGNATURE.format(last_arguments), twin)


def model(*dims: int, compiled: bool = False, scale_column: int | None = None) -> Callable[[Function], Model]:
    """Make a function a `Model` of variables with these dimensions. It is `compiled` by numba, or else runs in NumPy.

    If one coordinate scales the reading, the density has its Jacobian: `scale_column` says which.
    """
    return lambda function: Model(function, dims, compiled, scale_column)


@cache
def _shared_source() -> int:
    return zlib.crc32(b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))))


def owners(numbers: Array) -> tuple[Array, Array]:
    """Each factor's first residual, and each residual's factor."""
    is_first = np.append(True, numbers[:-1, RIVALS] == 0)
    return np.flatnonzero(is_first), np.cumsum(is_first) - 1


def _evaluate_in_numpy(own: Model, world: Array, rows: Array, numbers: Array, table: Array) -> None:
    constants = numbers[:, FIRST_CONSTANT : own.first_whitening].T[..., None]
    for axis, entries in enumerate(own.function(*world[rows.T], *constants)):
        for column, entry in enumerate(entries):
            table[:, :, axis, column] = entry


def _add_density_in_numpy(
    own: Model, world: Array, rows: Array, numbers: Array, gradient: Array, weight: Array, total: Array
) -> None:
    table, (starts, owner) = own.evaluate(world, rows, numbers), owners(numbers)
    terms, pulls = own.log_terms(table[..., 0], numbers)
    log_density = np.logaddexp.reduceat(np.logaddexp.reduce(terms), starts)
    total += log_density.sum(0)
    if gradient.size:
        pull = (np.exp(terms - log_density[owner])[..., None] * pulls).sum(0)
        np.add.at(gradient, rows, weight * np.einsum("fnd,fndw->fwn", pull, table[..., 1:]))
    for scale in () if own.scale_column is None else rows[starts, own.scale_column]:
        if scale >= ZERO_ROWS:
            total += np.log(np.abs(world[scale]))
            if gradient.size:
                gradient[scale] += weight / world[scale]


def _evaluating(own: Model) -> Callable[..., None]:
    function, size = own.function, own.dim * (1 + own.width)
    columns, constants = tuple(range(own.width)), tuple(range(FIRST_CONSTANT, own.first_whitening))

    def evaluate(world: Array, rows: Array, numbers: Array, table: Array) -> None:
        count = world.shape[1]
        offsets = rows * count
        for f in range(len(rows)):
            at, given = gather(offsets, columns, f * len(columns)), gather(numbers, constants, f * numbers.shape[1])
            for n in range(count):
                store(table, (f * count + n) * size, 1, flattened(function(*(gather(world, at, n) + given))))

    return evaluate


def _adding_density(own: Model) -> Callable[..., None]:
    """Its scratch array has fixed strides, so that the compiler can see that the lines do not overlap."""
    function, dim, width, first_whitening = own.function, own.dim, own.width, own.first_whitening
    columns, constants, entries = (
        tuple(range(width)),
        tuple(range(FIRST_CONSTANT, first_whitening)),
        tuple(range(dim**2)),
    )
    first_noise, scale_column = own.first_noise, -1 if own.scale_column is None else own.scale_column

    def add_density(world: Array, rows: Array, numbers: Array, gradient: Array, weight: Array, total: Array) -> None:
        count, length, most = world.shape[1], numbers.shape[1], 0
        for f in range(len(rows)):
            most = max(most, int(numbers[f, RIVALS]))
        offsets, scratch, sums = rows * count, np.empty((most + 1, 2 + width, _BLOCK)), np.empty((2, _BLOCK))
        for start in range(0, count, _BLOCK):
            block, first = min(_BLOCK, count - start), 0
            while first < len(rows):
                end = first + int(numbers[first, RIVALS]) + 1
                for f in range(first, end):
                    at, given = gather(offsets, columns, f * width), gather(numbers, constants, f * length)
                    whitening, lines = gather(numbers, entries, f * length + first_whitening), scratch[f - first]
                    for n in lanes(block):
                        table = flattened(function(*(gather(world, at, start + np.int64(n)) + given)))
                        store(lines, n, _BLOCK, pulled(table, whitening))
                _mix(scratch, numbers[first:end], first_noise, dim, block, sums, weight[start:], total[start:])
                if gradient.size:
                    _scatter(scratch, rows[first:end], gradient, start, block)
                if scale_column >= 0 and rows[first, scale_column] >= ZERO_ROWS:
                    _add_jacobian(
                        world, rows[first, scale_column], start, block, gradient, weight[start:], total[start:]
                    )
                first = end

    return add_density


@nested
def _mix(
    scratch: Array, numbers: Array, first_noise: int, dim: int, block: int, sums: Array, weight: Array, total: Array
) -> None:
    """Add one factor's log-density to `total`, and leave in each residual's last line what its slopes count for.

    The first line has the whitened residual if that is one number. Otherwise it has minus half its square, since only a
    single number can have a bias.
    """
    length, last, peak, mass = numbers.shape[1], scratch.shape[1] - 1, sums[0], sums[1]
    is_mixed = len(numbers) > 1 or length > first_noise + 3
    for n in lanes(block):
        peak[n], mass[n] = -1e300, 0.0
    for is_second_pass in range(1 + is_mixed):
        for t in range(len(numbers)):
            values, pulls = scratch[t, 0], scratch[t, last]
            for k in range(first_noise, length, 3):
                level, precision, bias = numbers[t, LOG_WEIGHT] + numbers[t, k], numbers[t, k + 1], numbers[t, k + 2]
                # Both forms are a quadratic in the first line.
                square, linear = (-0.5 * precision, precision * bias) if dim == 1 else (0.0, precision)
                level += square * bias * bias
                if is_second_pass:
                    for n in lanes(block):
                        share = exp_of_negative(level + values[n] * (linear + square * values[n]) - peak[n])
                        mass[n] += share
                        pulls[n] = (k > first_noise) * pulls[n] + share * (linear + 2 * square * values[n])
                else:
                    for n in lanes(block):
                        peak[n] = np.maximum(peak[n], level + values[n] * (linear + square * values[n]))
                        pulls[n] = weight[n] * (linear + 2 * square * values[n])
    if is_mixed:
        for n in lanes(block):
            peak[n], mass[n] = peak[n] + log_of_positive(mass[n]), weight[n] / mass[n]
        for t in range(len(numbers)):
            pulls = scratch[t, last]
            for n in lanes(block):
                pulls[n] *= mass[n]
    for n in lanes(block):
        total[n] += peak[n]


@nested
def _scatter(scratch: Array, rows: Array, gradient: Array, start: int, block: int) -> None:
    last = scratch.shape[1] - 1
    for t in range(len(rows)):
        for column in range(rows.shape[1]):
            if rows[t, column] >= ZERO_ROWS:
                line = gradient[rows[t, column], start:]
                for n in lanes(block):
                    line[n] += scratch[t, last, n] * scratch[t, 1 + column, n]


@nested
def _add_jacobian(world: Array, row: int, start: int, block: int, gradient: Array, weight: Array, total: Array) -> None:
    scale = world[row, start:]
    for n in lanes(block):
        total[n] += log_of_positive(np.abs(scale[n]) + 1e-300)
    if gradient.size:
        line = gradient[row, start:]
        for n in lanes(block):
            line[n] += weight[n] / scale[n]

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
from nfisam_ros.jit import Kernel, exp_of_negative, gather, inlined, lanes, log_of_positive, store

Function = Callable[..., Sequence[Sequence[Any]]]

RIVALS, LOG_WEIGHT, FIRST_CONSTANT = 0, 1, 2
"""A line of numbers begins with how many further residuals its factor has, and the log of its own weight.
The constants and the whitening follow, and then three numbers for each component of the noise:
the log of its peak, its precision and its bias."""
ZERO_ROWS = 3

_BLOCK = 128
"""Particles at a time. Their residuals and slopes then stay in the processor's nearest cache."""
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
                store(table, (f * count + n) * size, 1, function(*(gather(world, at, n) + given)))

    return evaluate


def _adding_density(own: Model) -> Callable[..., None]:
    """The scratch array has fixed strides, so that the compiler can see that its lines do not overlap."""
    function, dim, width, first_whitening, first_noise = (
        own.function,
        own.dim,
        own.width,
        own.first_whitening,
        own.first_noise,
    )
    columns, constants, axes = tuple(range(width)), tuple(range(FIRST_CONSTANT, first_whitening)), tuple(range(dim**2))
    scale_column = -1 if own.scale_column is None else own.scale_column
    # Each residual has these lines: its table, then its whitened error, then the density's slope in that.
    errors, pulls, lines = dim * (1 + width), dim * (2 + width), dim * (3 + width)

    def add_density(world: Array, rows: Array, numbers: Array, gradient: Array, weight: Array, total: Array) -> None:
        count, length = world.shape[1], numbers.shape[1]
        offsets, scratch = rows * count, np.empty((int(numbers[:, RIVALS].max()) + 1, lines, _BLOCK))
        peak, mass = np.empty(_BLOCK), np.empty(_BLOCK)
        for start in range(0, count, _BLOCK):
            block, first = min(_BLOCK, count - start), 0
            own_total, own_weight = total[start:], weight[start:]
            while first < len(rows):
                rivals = int(numbers[first, RIVALS]) + 1
                for t in range(rivals):
                    f, table = first + t, scratch[t]
                    at, given = gather(offsets, columns, f * width), gather(numbers, constants, f * length)
                    whitening = gather(numbers, axes, f * length + first_whitening)
                    for n in lanes(block):
                        store(table, n, _BLOCK, function(*(gather(world, at, start + np.int64(n)) + given)))
                    for n in lanes(block):
                        for i in range(dim):
                            error = 0.0
                            for j in range(dim):
                                error += whitening[i * dim + j] * table[j * (1 + width), n]
                            table[errors + i, n] = error
                _mix(scratch, numbers[first : first + rivals], first_noise, errors, dim, block, peak, mass)
                for n in lanes(block):
                    own_total[n] += peak[n]
                for t in range(rivals if gradient.size else 0):
                    f, table = first + t, scratch[t]
                    whitening = gather(numbers, axes, f * length + first_whitening)
                    for n in lanes(block):
                        for j in range(dim):
                            pull = 0.0
                            for i in range(dim):
                                pull += whitening[i * dim + j] * table[pulls + i, n]
                            table[errors + j, n] = pull * own_weight[n] * mass[n]
                    for column in range(width):
                        if rows[f, column] >= ZERO_ROWS:
                            line = gradient[rows[f, column], start:]
                            for n in lanes(block):
                                slope = 0.0
                                for j in range(dim):
                                    slope += table[errors + j, n] * table[j * (1 + width) + 1 + column, n]
                                line[n] += slope
                if scale_column >= 0 and rows[first, scale_column] >= ZERO_ROWS:
                    _add_jacobian(world, rows[first, scale_column], start, block, gradient, own_weight, own_total)
                first += rivals

    return add_density


@inlined
def _mix(
    scratch: Array, numbers: Array, first_noise: int, errors: int, dim: int, block: int, peak: Array, mass: Array
) -> None:
    """Leave one factor's log-density in `peak`. Its slopes are the lines after the errors, times `mass`."""
    pulls, length = errors + dim, numbers.shape[1]
    is_plain = len(numbers) == 1 and length == first_noise + 3
    for n in lanes(block):
        peak[n], mass[n] = -1e300, 1.0 * is_plain
    for t in range(len(numbers)):
        table = scratch[t]
        for k in range(first_noise, length, 3):
            level, precision, bias = numbers[t, LOG_WEIGHT] + numbers[t, k], numbers[t, k + 1], numbers[t, k + 2]
            for n in lanes(block):
                square = 0.0
                for i in range(dim):
                    square += (table[errors + i, n] - bias) ** 2
                    table[pulls + i, n] = is_plain * precision * (bias - table[errors + i, n])
                peak[n] = np.maximum(peak[n], level - 0.5 * precision * square)
    if is_plain:
        return
    for t in range(len(numbers)):
        table = scratch[t]
        for k in range(first_noise, length, 3):
            level, precision, bias = numbers[t, LOG_WEIGHT] + numbers[t, k], numbers[t, k + 1], numbers[t, k + 2]
            for n in lanes(block):
                square = 0.0
                for i in range(dim):
                    square += (table[errors + i, n] - bias) ** 2
                share = exp_of_negative(level - 0.5 * precision * square - peak[n])
                mass[n] += share
                for i in range(dim):
                    table[pulls + i, n] += share * precision * (bias - table[errors + i, n])
    for n in lanes(block):
        peak[n] += log_of_positive(mass[n])
        mass[n] = 1 / mass[n]


@inlined
def _add_jacobian(world: Array, row: int, start: int, block: int, gradient: Array, weight: Array, total: Array) -> None:
    scale = world[row, start:]
    for n in lanes(block):
        total[n] += log_of_positive(np.abs(scale[n]) + 1e-300)
    if gradient.size:
        line = gradient[row, start:]
        for n in lanes(block):
            line[n] += weight[n] / scale[n]

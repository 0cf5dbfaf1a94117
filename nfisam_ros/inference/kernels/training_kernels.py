"""Adam on one dimension's spline and its conditioner, fused. It runs only compiled: its twin is `flows/descent.py`."""

import math

import numpy as np

from nfisam_ros.flows.limits import BOUND, EPSILON, MEAN_DECAY, SMALLEST, SQUARE_DECAY
from nfisam_ros.graph.variables import Array
from nfisam_ros.inference.kernels.flow_kernels import spline_and_gradient
from nfisam_ros.jit import exp_of_negative, inlined, kernel, lanes


@inlined
def _tanh(rows: Array) -> None:
    for unit in range(len(rows)):
        for n in lanes(rows.shape[1]):
            small = exp_of_negative(-2 * abs(rows[unit, n]))
            rows[unit, n] = math.copysign((1 - small) / (1 + small), rows[unit, n])


@inlined
def _through_tanh(gradient: Array, outputs: Array) -> None:
    for unit in range(len(gradient)):
        for n in lanes(gradient.shape[1]):
            gradient[unit, n] *= 1 - outputs[unit, n] ** 2


@inlined
def _layers(flat: Array, inputs: int, hidden: int) -> tuple[Array, Array, Array]:
    """Three (outputs, 1 + inputs) matrices. The first column of each is its bias."""
    second, last = hidden * (1 + inputs), hidden * (2 + inputs + hidden)
    return flat[:second].reshape(hidden, -1), flat[second:last].reshape(hidden, -1), flat[last:].reshape(-1, 1 + hidden)


@kernel("f8[:, :, ::1], i8, i8, f8[:, ::1], i8, f8[::1], f8[::1]")
def descend(batches: Array, row: int, hidden: int, state: Array, done: int, rates: Array, losses: Array) -> None:
    """Take a step at each rate, after `done` earlier ones, and write each batch's loss without its constant.

    A batch is (1 + columns, count): a row of ones, the inputs, and at `row` the values. The rows of `state` are the
    weights and Adam's two moments.
    """
    count, gradient = batches.shape[2], np.empty(state.shape[1])
    first, second, last = _layers(state[0], row - 1, hidden)
    by_first, by_second, by_last = _layers(gradient, row - 1, hidden)
    lower, upper = np.ones((1 + hidden, count)), np.ones((1 + hidden, count))
    by_lower, by_upper = np.empty((1 + hidden, count)), np.empty((1 + hidden, count))
    outputs = np.empty((len(last), count))
    for step in range(len(rates)):
        batch, total = batches[(done + step) % len(batches)], np.zeros(count)
        np.dot(first, batch[:row], lower[1:])
        _tanh(lower[1:])
        np.dot(second, lower, upper[1:])
        _tanh(upper[1:])
        np.dot(last, upper, outputs)
        spline_and_gradient(outputs, batch[row].copy(), total, BOUND, SMALLEST)
        losses[step] = -total.sum() / count
        np.dot(outputs, upper.T, by_last)
        np.dot(last.T, outputs, by_upper)
        _through_tanh(by_upper, upper)
        np.dot(by_upper[1:], lower.T, by_second)
        np.dot(second.T, by_upper[1:], by_lower)
        _through_tanh(by_lower, lower)
        np.dot(by_lower[1:], batch[:row].T, by_first)
        rate = rates[step] / (1 - MEAN_DECAY ** (done + step + 1))
        square_bias = 1 - SQUARE_DECAY ** (done + step + 1)
        for at in lanes(len(gradient)):
            slope = -gradient[at] / count
            state[1, at] += (1 - MEAN_DECAY) * (slope - state[1, at])
            state[2, at] += (1 - SQUARE_DECAY) * (slope * slope - state[2, at])
            state[0, at] -= rate * state[1, at] / (math.sqrt(state[2, at] / square_bias) + EPSILON)

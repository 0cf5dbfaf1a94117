"""Training on the CPU without autograd. A triangular flow's dimensions share no weights, so threads share them out."""

from collections.abc import Sequence

import numpy as np

from nfisam_ros.graph.measurement import LOG_SQRT_TWO_PI
from nfisam_ros.graph.variables import Array
from nfisam_ros.inference.kernels import training_kernels
from nfisam_ros.inference.kernels.threads import in_parallel


class FusedDescent:
    """A `flows.published.Optimiser`, for conditioners that give no shift and scale."""

    def __init__(
        self, values: Array, context: Array, weights: Sequence[Array], held_out: int, batch_count: int
    ) -> None:
        rows = np.hstack([np.ones((len(values), 1)), context, values])
        self._held_out, self._batches = _batched(rows[:held_out], 1), _batched(rows[held_out:], batch_count)
        self._given, self._shapes, self._steps = context.shape[1], [weight.shape for weight in weights], 0
        self._states = self._states_of(weights)

    def run(self, rates: Array) -> float:
        def descend(axis: int) -> float:
            return self._descend(self._batches, axis, self._states[axis], rates)

        losses = in_parallel(descend, range(len(self._states)))
        self._steps += len(rates)
        return sum(losses)

    def held_out_losses(self, weights: Sequence[Array]) -> Array:
        states = enumerate(self._states_of(weights))
        return np.array([self._descend(self._held_out, axis, state, np.zeros(1)) for axis, state in states])

    def snapshot(self) -> tuple[Array, ...]:
        weights = tuple(map(np.zeros, self._shapes))
        for axis, state in enumerate(self._states):
            start = 0
            for index, blank in enumerate(self._layers(weights, axis)):
                layer = state[0, start : (start := start + blank.size)].reshape(blank.shape[::-1]).T
                weights[2 * index + 1][axis], weights[2 * index][axis, : len(layer) - 1] = layer[:1], layer[1:]
        return weights

    def _states_of(self, weights: Sequence[Array]) -> list[Array]:
        layers = (self._layers(weights, axis) for axis in range(len(weights[0])))
        return [np.pad([np.concatenate([layer.T.ravel() for layer in own])], ((0, 2), (0, 0))) for own in layers]

    def _layers(self, weights: Sequence[Array], axis: int) -> list[Array]:
        """Each with its bias above it, and the first without the inputs that this dimension does not see."""
        first, second, last = (np.vstack([weights[at + 1][axis], weights[at][axis]]) for at in (0, 2, 4))
        return [first[: 1 + self._given + axis], second, last]

    def _descend(self, batches: Array, axis: int, state: Array, rates: Array) -> float:
        losses, row, hidden = np.empty(len(rates)), 1 + self._given + axis, self._shapes[0][-1]
        training_kernels.descend(batches, row, hidden, state, self._steps, rates, losses)
        return float(losses.mean() + LOG_SQRT_TWO_PI)


def _batched(rows: Array, count: int) -> Array:
    """Shape (count, columns, rows of a batch)."""
    size = len(rows) // count
    return np.ascontiguousarray(rows[: size * count].reshape(count, size, rows.shape[1]).swapaxes(1, 2))

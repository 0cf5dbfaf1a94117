"""Gradient descent on the weights of a flow's splines, in PyTorch."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from nfisam_ros.flows import autoregressive
from nfisam_ros.flows.limits import EPSILON, MEAN_DECAY, SQUARE_DECAY
from nfisam_ros.flows.torch_threads import one_torch_thread
from nfisam_ros.graph.measurement import LOG_SQRT_TWO_PI
from nfisam_ros.graph.variables import Array


class Descent:
    """Adam (Kingma and Ba, 2015). The samples go to the device once, and a step never waits for it.

    The step is written out because `torch.optim` imports PyTorch's compiler, which would stall an update for seconds.
    nflows' spline reads values back from the device and picks elements by a mask, so it runs on the CPU alone.
    """

    def __init__(
        self,
        values: Array,
        context: Array,
        weights: Sequence[Array],
        held_out: int,
        batch_count: int,
        *,
        device: str,
        prefers_nflows: bool = False,
    ) -> None:
        self.spline = autoregressive.nflows_spline if prefers_nflows and device == "cpu" else autoregressive.own_spline
        self._values, self._context, *self.weights = (
            torch.tensor(array, dtype=torch.float32, device=device) for array in (values, context, *weights)
        )
        self._moments = [(torch.zeros_like(weight), torch.zeros_like(weight)) for weight in self.weights]
        size, self._steps = (len(values) - held_out) // batch_count, 0
        self._batches = [slice(held_out + at * size, held_out + (at + 1) * size) for at in range(batch_count)]
        self._held_out = slice(held_out)
        for weight in self.weights:
            weight.requires_grad_()

    @one_torch_thread()
    def run(self, rates: Array, batches: Sequence[slice] = ()) -> float:
        """Take a step at each rate and return their mean loss. Without `batches`, its own take turns."""
        batches = batches or [self._batches[(self._steps + at) % len(self._batches)] for at in range(len(rates))]
        return float(torch.stack(list(map(self.step, batches, rates.tolist()))).mean())

    @one_torch_thread()
    def held_out_losses(self, weights: Sequence[Array] = ()) -> Array:
        """Of each dimension, under these weights or else its own."""
        with torch.no_grad():
            tried = list(map(self._values.new_tensor, weights)) or self.weights
            return np.asarray(self._losses(self._held_out, tried).cpu().numpy())

    def step(self, rows: slice, learning_rate: float) -> Tensor:
        with torch.enable_grad():
            loss = self._losses(rows, self.weights).sum()
            gradients = torch.autograd.grad(loss, self.weights)
        self._steps += 1
        mean_bias, square_bias = 1 - MEAN_DECAY**self._steps, 1 - SQUARE_DECAY**self._steps
        with torch.no_grad():
            for weight, gradient, (mean, square) in zip(self.weights, gradients, self._moments, strict=True):
                mean.lerp_(gradient, 1 - MEAN_DECAY)
                square.mul_(SQUARE_DECAY).addcmul_(gradient, gradient, value=1 - SQUARE_DECAY)
                spread = (square.sqrt() / square_bias**0.5).add_(EPSILON)
                weight.addcdiv_(mean, spread, value=-learning_rate / mean_bias)
        return loss.detach()

    def snapshot(self) -> tuple[Array, ...]:
        return tuple(np.array(weight.detach().cpu().numpy()) for weight in self.weights)

    def _losses(self, rows: slice, weights: list[Tensor]) -> Tensor:
        """The mean negative log-likelihood of each dimension."""
        noise, log_slopes = autoregressive.forward(weights, self._values[rows], self._context[rows], self.spline)
        return (0.5 * noise.square() - log_slopes).mean(0) + LOG_SQRT_TWO_PI

"""Gradient descent on the weights of a flow's splines, in PyTorch."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from nfisam_ros.flows import autoregressive
from nfisam_ros.flows.devices import training_device
from nfisam_ros.flows.torch_threads import one_torch_thread
from nfisam_ros.graph.factors import LOG_SQRT_TWO_PI
from nfisam_ros.graph.variables import Array
from nfisam_ros.settings.solver import FlowSettings

# Adam's published defaults.
_MEAN_DECAY, _SQUARE_DECAY, _EPSILON = 0.9, 0.999, 1e-8


class Descent:
    """Adam (Kingma and Ba, 2015), with everything on one device. The splines start as the identity map.

    The step is written out because `torch.optim` imports PyTorch's compiler, which would stall an update for seconds.
    """

    def __init__(
        self, values: Array, context: Array, settings: FlowSettings, device: str, published: bool, rng: Generator
    ) -> None:
        weights = autoregressive.identity_weights(
            values.shape[1], context.shape[1], settings.bins, settings.hidden_units, not published, rng
        )
        self._transform = autoregressive.nflows_spline if published else autoregressive.own_spline
        self._values, self._context, *self.weights = (
            torch.tensor(array, dtype=torch.float32, device=training_device(device))
            for array in (values, context, *weights)
        )
        self._moments = [(torch.zeros_like(weight), torch.zeros_like(weight)) for weight in self.weights]
        self._steps = 0
        for weight in self.weights:
            weight.requires_grad_()

    @one_torch_thread()
    def run(self, batches: Sequence[slice], learning_rate: float) -> float:
        """Take a step on each batch of rows, and return their mean loss."""
        return float(torch.stack([self.step(rows, learning_rate) for rows in batches]).mean())

    @one_torch_thread()
    def loss(self, rows: slice) -> float:
        """The mean negative log-likelihood of these rows."""
        with torch.no_grad():
            return float(self._loss(rows))

    def step(self, rows: slice, learning_rate: float) -> Tensor:
        with torch.enable_grad():
            loss = self._loss(rows)
            gradients = torch.autograd.grad(loss, self.weights)
        self._steps += 1
        mean_bias, square_bias = 1 - _MEAN_DECAY**self._steps, 1 - _SQUARE_DECAY**self._steps
        with torch.no_grad():
            for weight, gradient, (mean, square) in zip(self.weights, gradients, self._moments, strict=True):
                mean.lerp_(gradient, 1 - _MEAN_DECAY)
                square.mul_(_SQUARE_DECAY).addcmul_(gradient, gradient, value=1 - _SQUARE_DECAY)
                spread = (square.sqrt() / square_bias**0.5).add_(_EPSILON)
                weight.addcdiv_(mean, spread, value=-learning_rate / mean_bias)
        return loss.detach()

    def snapshot(self) -> tuple[Array, ...]:
        return tuple(np.array(weight.detach().cpu().numpy()) for weight in self.weights)

    def _loss(self, rows: slice) -> Tensor:
        noise, log_det = autoregressive.forward(self.weights, self._values[rows], self._context[rows], self._transform)
        return (0.5 * noise.square().sum(1) - log_det).mean() + noise.shape[1] * LOG_SQRT_TWO_PI

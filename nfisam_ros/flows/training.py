"""Fitting flows to samples by maximum likelihood."""

import re
import time
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from nfisam_ros.errors import InputError
from nfisam_ros.flows import autoregressive
from nfisam_ros.flows.normality import NORMAL_ENOUGH, negentropy, whiten
from nfisam_ros.flows.triangular import TriangularFlow
from nfisam_ros.flows.warps import MarginalWarp, PlaneWarp
from nfisam_ros.graph.variables import Array
from nfisam_ros.settings.solver import FlowSettings

_BATCH = 256
_ROUND = 50
_HELD_OUT_SHARE = 0.15
_MOST_SPLINES = 12
"""For one flow. The sampler evaluates a message often, and pays for each."""


def resolve_device(name: str) -> str:
    if name == "auto":
        return "cuda" if torch.cuda.is_available() else "cpu"
    match = re.fullmatch(r"cpu|(cuda)(?::(\d+))?", name)
    if not match:
        raise InputError(f"device must be auto, cpu, cuda or cuda:N, not {name!r}")
    if match[1] and int(match[2] or 0) >= torch.cuda.device_count():
        raise InputError(f"device is {name}, but PyTorch finds {torch.cuda.device_count()} CUDA devices")
    return name


class Descent:
    """Adam on the weights of the splines, with everything on one device."""

    def __init__(
        self, weights: Sequence[Array], values: Array, context: Array, device: str, transform: autoregressive.Spline
    ) -> None:
        self.values, self.context, *self.weights = (
            torch.tensor(array, dtype=torch.float32, device=device) for array in (values, context, *weights)
        )
        self.transform = transform
        self.optimizer = torch.optim.Adam([weight.requires_grad_() for weight in self.weights])

    def loss(self, rows: slice) -> Tensor:
        noise, log_det = autoregressive.forward(self.weights, self.values[rows], self.context[rows], self.transform)
        return (0.5 * noise.square().sum(1) - log_det).mean() + noise.shape[1] * 0.5 * np.log(2 * np.pi)

    def step(self, rows: slice, learning_rate: float) -> Tensor:
        self.optimizer.param_groups[0]["lr"] = learning_rate
        self.optimizer.zero_grad()
        with torch.enable_grad():
            loss = self.loss(rows)
            loss.backward()
        self.optimizer.step()
        return loss.detach()

    def snapshot(self) -> tuple[Array, ...]:
        return tuple(weight.detach().cpu().numpy().copy() for weight in self.weights)


@dataclass
class Trainer:
    settings: FlowSettings
    device: str
    rng: Generator
    seconds: float = 0.0
    """Spent on fitting so far."""

    def fit(self, values: Array, context: Array, planes: Sequence[int] = ()) -> TriangularFlow:
        """The linear-Gaussian fit, with warps and splines only if that leaves something to explain.

        `planes` are the first columns of beacons that may lie on rings or in several modes.
        """
        began = time.perf_counter()
        values, warps = _warp(values, planes) if not context.size else (values, ())
        mean, lower, white = whiten(np.hstack([context, values]).T)
        given = context.shape[1]
        gain = np.linalg.solve(lower[:given, :given].T, lower[given:, :given].T).T
        spread = context.std(0) + 1e-14
        flow = TriangularFlow(mean[given:], lower[given:, given:], mean[:given], spread, gain, warps)
        own, unusual = white[given:], negentropy(white[given:])
        if warps or unusual.max() > NORMAL_ENOUGH:
            unusual[[warp.column for warp in warps]] += 1
            plain = np.sort(np.argsort(-unusual)[_MOST_SPLINES:])
            flow.plain_columns = tuple(plain.tolist())
            standard = np.hstack([(context - mean[:given]) / spread, own[plain].T])
            flow.spline_weights = self._train(np.delete(own, plain, 0).T, standard)
        self.seconds += time.perf_counter() - began
        return flow

    def fit_as_published(self, *blocks: Array) -> list[TriangularFlow]:
        """Standardise, then full-batch Adam on nflows' spline until the loss has settled to 1 %.

        One flow is fitted to all the blocks of columns. With the first block fixed at zero, it is returned as a
        flow for each later block, given the ones between.
        """
        began, values = time.perf_counter(), np.hstack(blocks)
        mean, spread = values.mean(0), values.std(0) + 1e-14
        descent = self._descent((values - mean) / spread, values[:, :0], published=True)
        weights, previous = descent.snapshot(), np.inf
        for done in range(0, self.settings.max_iterations, _ROUND):
            steps = range(min(_ROUND, self.settings.max_iterations - done))
            loss = float(torch.stack([descent.step(slice(None), self.settings.learning_rate) for _ in steps]).mean())
            if not np.isfinite(loss):
                break
            weights = descent.snapshot()
            if abs(loss - previous) < 0.01 * max(abs(loss), 1.0):  # A loss near zero would never settle to 1 %.
                break
            previous = loss
        edges, flows = np.cumsum([block.shape[1] for block in blocks]), []
        fixed = slice(edges[0])
        for start, end in pairwise(edges):
            own, given = slice(start, end), slice(edges[0], start)
            first, first_bias, *others = (weight[own] for weight in weights)
            first_bias = first_bias - ((mean / spread)[fixed] @ first[:, fixed])[:, None]
            no_gain, splines = (
                np.zeros((end - start, start - edges[0])),
                (first[:, edges[0] : end], first_bias, *others),
            )
            flows.append(
                TriangularFlow(mean[own], np.diag(spread[own]), mean[given], spread[given], no_gain, (), splines)
            )
        self.seconds += time.perf_counter() - began
        return flows

    def _descent(self, values: Array, context: Array, published: bool) -> Descent:
        weights = autoregressive.identity_weights(
            values.shape[1], context.shape[1], self.settings.bins, self.settings.hidden_units, not published, self.rng
        )
        transform = autoregressive.nflows_spline if published else autoregressive.own_spline
        return Descent(weights, values, context, self.device, transform)

    def _train(self, white: Array, context: Array) -> tuple[Array, ...]:
        """Mini-batches, halving the step whenever held-out samples stop gaining. Empty if they never gain."""
        order = self.rng.permutation(len(white))
        descent = self._descent(white[order], context[order], published=False)
        held_out = int(_HELD_OUT_SHARE * len(white))
        best: tuple[Array, ...] = ()
        with torch.no_grad():
            best_loss, rate = float(descent.loss(slice(held_out))), self.settings.learning_rate / 2
            for _ in range(0, self.settings.max_iterations, _ROUND):
                for start in self.rng.integers(held_out, max(len(white) - _BATCH, held_out) + 1, _ROUND):
                    descent.step(slice(start, start + _BATCH), rate)
                loss = float(descent.loss(slice(held_out)))
                if not loss < best_loss - 0.02:
                    rate /= 2
                if loss < best_loss:
                    best, best_loss = descent.snapshot(), loss
                if rate < self.settings.learning_rate / 10:
                    break
        return best


def _warp(values: Array, planes: Sequence[int]) -> tuple[Array, tuple[PlaneWarp | MarginalWarp, ...]]:
    warps: list[PlaneWarp | MarginalWarp] = [PlaneWarp.fit(values, column) for column in planes]
    warped = torch.tensor(values)
    for warp in warps:
        warped = warp.forward(warped)[0]
    plain = warped.numpy()
    unusual = negentropy(((plain - plain.mean(0)) / (plain.std(0) + 1e-14)).T) > NORMAL_ENOUGH / 4
    for column in np.flatnonzero(unusual):
        warps.append(MarginalWarp.fit(plain, int(column)))
        warped = warps[-1].forward(warped)[0]
    return warped.numpy(), tuple(warps)

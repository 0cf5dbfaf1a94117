"""Fitting flows to samples by maximum likelihood. PyTorch is imported only once there is a spline to train."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
from numpy.random import Generator

from nfisam_ros.flows.normality import NORMAL_ENOUGH, negentropy, whiten
from nfisam_ros.flows.triangular import TriangularFlow
from nfisam_ros.flows.warps import MarginalWarp, PlaneWarp, Warp
from nfisam_ros.graph.variables import Array
from nfisam_ros.loading import loading, working_time
from nfisam_ros.settings.solver import FlowSettings

if TYPE_CHECKING:
    from nfisam_ros.flows.descent import Descent

_BATCH = 256
_ROUND = 50
_HELD_OUT_SHARE = 0.15
_MOST_SPLINES = 12
"""For one flow. The sampler evaluates a message often, and pays for each."""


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
        began = working_time()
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
        self.seconds += working_time() - began
        return flow

    def fit_as_published(self, *blocks: Array) -> list[TriangularFlow]:
        """Standardise, then full-batch Adam on nflows' spline until the loss has settled to 1 %.

        One flow is fitted to all the blocks of columns. With the first block fixed at zero, it is returned as a
        flow for each later block, given the ones between.
        """
        began, values = working_time(), np.hstack(blocks)
        mean, spread = values.mean(0), values.std(0) + 1e-14
        descent = self._descent((values - mean) / spread, values[:, :0], published=True)
        weights, previous = descent.snapshot(), np.inf
        for done in range(0, self.settings.max_iterations, _ROUND):
            steps = min(_ROUND, self.settings.max_iterations - done)
            loss = descent.run([slice(None)] * steps, self.settings.learning_rate)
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
        self.seconds += working_time() - began
        return flows

    def _descent(self, values: Array, context: Array, published: bool) -> "Descent":
        with loading():
            from nfisam_ros.flows.descent import Descent
        return Descent(values, context, self.settings, self.device, published, self.rng)

    def _train(self, white: Array, context: Array) -> tuple[Array, ...]:
        """Mini-batches, halving the step whenever held-out samples stop gaining. Empty if they never gain."""
        order = self.rng.permutation(len(white))
        descent = self._descent(white[order], context[order], published=False)
        held_out = int(_HELD_OUT_SHARE * len(white))
        best: tuple[Array, ...] = ()
        best_loss, rate = descent.loss(slice(held_out)), self.settings.learning_rate / 2
        for _ in range(0, self.settings.max_iterations, _ROUND):
            starts = self.rng.integers(held_out, max(len(white) - _BATCH, held_out) + 1, _ROUND)
            descent.run([slice(start, start + _BATCH) for start in starts], rate)
            loss = descent.loss(slice(held_out))
            if not loss < best_loss - 0.02:
                rate /= 2
            if loss < best_loss:
                best, best_loss = descent.snapshot(), loss
            if rate < self.settings.learning_rate / 10:
                break
        return best


def _warp(values: Array, planes: Sequence[int]) -> tuple[Array, tuple[Warp, ...]]:
    plane_warps = [PlaneWarp.fit(values, column) for column in planes]
    values = _warped(values, plane_warps)
    unusual = negentropy(((values - values.mean(0)) / (values.std(0) + 1e-14)).T) > NORMAL_ENOUGH / 4
    marginal_warps = [MarginalWarp.fit(values, int(column)) for column in np.flatnonzero(unusual)]
    return _warped(values, marginal_warps), (*plane_warps, *marginal_warps)


def _warped(values: Array, warps: Sequence[Warp]) -> Array:
    for warp in warps:
        with loading():
            from nfisam_ros.flows.torch_flow import warped
        values = warped(warp, values)
    return values

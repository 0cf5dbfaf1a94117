"""Fitting flows to samples by maximum likelihood. PyTorch is imported only once there is a spline to train."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING, TypeVar

import numpy as np
from numpy.random import Generator

from nfisam_ros.errors import cause_of
from nfisam_ros.flows import published
from nfisam_ros.flows.devices import UnusableGpu, working_gpu
from nfisam_ros.flows.normality import NORMAL_ENOUGH, negentropy, whiten
from nfisam_ros.flows.published import ROUND
from nfisam_ros.flows.triangular import TriangularFlow
from nfisam_ros.flows.warps import MarginalWarp, PlaneWarp, Warp
from nfisam_ros.flows.weights import identity_weights
from nfisam_ros.graph.variables import Array
from nfisam_ros.loading import loading, working_time
from nfisam_ros.settings.solver import FlowSettings

if TYPE_CHECKING:
    from nfisam_ros.flows.descent import Descent

Result = TypeVar("Result")

_BATCH = 256
_HELD_OUT_SHARE = 0.15
_LEAST_GAIN = 0.02
"""Nats a sample. A round that gains less is mostly the noise of its steps, so they are made smaller."""
_LEAST_EVIDENCE = 5.0
"""Nats over all held-out samples. A spline that gains less may be chance, and would only disturb the modes' weights."""
_MOST_SPLINES = 12
"""For one flow. The sampler evaluates a message often, and pays for each."""


@dataclass
class Trainer:
    settings: FlowSettings
    device: str
    rng: Generator
    fused: published.MakeOptimiser | None = None
    """A faster optimiser for the CPU than PyTorch's."""
    seconds: float = 0.0
    """Spent on fitting so far."""
    warning: str = ""
    """Why `device` has become the CPU."""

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
        if self.settings.max_iterations and (warps or unusual.max() > NORMAL_ENOUGH):
            unusual[[warp.column for warp in warps]] += 1
            plain = np.sort(np.argsort(-unusual)[_MOST_SPLINES:])
            flow.plain_columns = tuple(plain.tolist())
            standard = np.hstack([(context - mean[:given]) / spread, own[plain].T])
            flow.spline_weights = self._on_device(partial(self._train, np.delete(own, plain, 0).T, standard))
        self.seconds += working_time() - began
        return flow

    def fit_as_published(self, measurements: Array, *blocks: Array) -> list[TriangularFlow]:
        """A flow for each block of columns, given the blocks before it and that the measurements are zero."""
        began, edges = working_time(), np.cumsum([0, *(block.shape[1] for block in blocks)])
        method = published.fit_quickly if self.settings.training == "fast" else published.fit_plainly
        fit = self._on_device(
            partial(method, measurements, np.hstack(blocks), self.settings, self._optimiser, self.rng)
        )
        self.seconds += working_time() - began
        return [fit.flow(start, end) for start, end in pairwise(edges.tolist())]

    def _on_device(self, train: Callable[[], Result]) -> Result:
        """A GPU that fails is given up for the CPU."""
        if self.device != "cpu":
            try:
                with loading():
                    self.device = working_gpu(self.device)
                return train()
            except (RuntimeError, UnusableGpu) as error:
                self.device, self.warning = "cpu", f"Flows are trained on the CPU, as the GPU failed: {cause_of(error)}"
        return train()

    def _optimiser(
        self, values: Array, context: Array, weights: Sequence[Array], held_out: int, batches: int
    ) -> published.Optimiser:
        is_fast, arguments = self.settings.training == "fast", (values, context, weights, held_out, batches)
        if is_fast and self.fused and self.device == "cpu":
            return self.fused(*arguments)
        return _descent_class()(*arguments, device=self.device, prefers_nflows=not is_fast)

    def _train(self, white: Array, context: Array) -> tuple[Array, ...]:
        """Mini-batches, halving the step whenever held-out samples stop gaining. Empty if they never gain.

        Each dimension has weights of its own, and keeps its best. In a sum, the overfitting of those that are normal
        already would hide the gain of one that is not.
        """
        order = self.rng.permutation(len(white))
        held_out, settings = int(_HELD_OUT_SHARE * len(white)), self.settings
        start = identity_weights(white.shape[1], context.shape[1], settings.bins, settings.hidden_units, True, self.rng)
        descent = _descent_class()(white[order], context[order], start, held_out, 1, device=self.device)
        best, untrained = descent.snapshot(), descent.held_out_losses()
        best_losses, rate = untrained, settings.learning_rate / 2
        for _ in range(0, settings.max_iterations, ROUND):
            starts = self.rng.integers(held_out, max(len(white) - _BATCH, held_out) + 1, ROUND)
            descent.run(np.full(ROUND, rate), [slice(at, at + _BATCH) for at in starts])
            losses = descent.held_out_losses()
            gained = losses < best_losses
            if (best_losses - losses)[gained].sum() < _LEAST_GAIN:
                rate /= 2
            for kept, weights in zip(best, descent.snapshot(), strict=True):
                kept[gained] = weights[gained]
            best_losses = np.where(gained, losses, best_losses)
            if rate < self.settings.learning_rate / 10:
                break
        is_chance = (untrained - best_losses) * held_out < _LEAST_EVIDENCE
        for kept, weights in zip(best, start, strict=True):
            kept[is_chance] = weights[is_chance]
        return () if is_chance.all() else best


def _descent_class() -> "type[Descent]":
    with loading():
        from nfisam_ros.flows.descent import Descent
    return Descent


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

"""Many samples of a flow that was trained as published, without PyTorch. Each clique draws from its children's."""

import numpy as np

from nfisam_ros.flows.limits import BOUND, SMALLEST
from nfisam_ros.flows.triangular import TriangularFlow
from nfisam_ros.graph.variables import Array
from nfisam_ros.inference.kernels import flow_kernels
from nfisam_ros.inference.kernels.threads import in_parallel
from nfisam_ros.jit import use_numpy

_BLOCK = 1000
"""Samples whose conditioners fit in the cache."""


def from_noise(flow: TriangularFlow, noise: Array, context: Array) -> Array:
    """`TriangularFlow.from_noise`, which takes over for a flow that has more than splines, or for a few samples."""
    weights = flow.spline_weights
    is_plain = bool(weights) and weights[-1].shape[-1] % 3 == 2 and not (flow.warps or flow.plain_columns)
    if not is_plain or context.size or len(noise) < _BLOCK or use_numpy.is_set():
        return flow.from_noise(noise, context)
    networks = [[np.array(weight.T, float) for weight in own] for own in zip(*weights, strict=True)]

    def whitened(block: Array) -> Array:
        white = np.array(block.T, order="C")
        for axis, (first, first_bias, second, second_bias, last, last_bias) in enumerate(networks):
            hidden = np.tanh(second @ np.tanh(first[:, :axis] @ white[:axis] + first_bias) + second_bias)
            flow_kernels.invert_trained_spline(last @ hidden + last_bias, white[axis], BOUND, SMALLEST)
        return white

    white = np.hstack(in_parallel(whitened, np.array_split(noise, len(noise) // _BLOCK)))
    return np.asarray(flow.mean + (flow.scale @ white).T)

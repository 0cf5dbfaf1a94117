"""The monotone rational-quadratic spline of Durkan et al., "Neural Spline Flows" (2019), with linear tails."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad, softplus

BOUND = 5.0
"""A trained spline is the identity outside [-BOUND, BOUND]."""
_SMALLEST = 1e-3
UNIT_SLOPE = math.log(math.expm1(1 - _SMALLEST))
"""The parameter that gives a knot a slope of one."""


class Knots(NamedTuple):
    """Each (..., bins + 1), with the leading shape of the inputs or one that broadcasts to it."""

    x: Tensor
    y: Tensor
    slope: Tensor


def split_parameters(parameters: Tensor) -> tuple[Tensor, ...]:
    """(..., 3 * bins - 1) unconstrained numbers to widths, heights and inner slopes."""
    bins = (parameters.shape[-1] + 1) // 3
    return tuple(parameters.split([bins, bins, bins - 1], -1))


def knots_of(parameters: Tensor) -> Knots:
    """The same parameterisation as nflows'."""
    widths, heights, slopes = split_parameters(parameters)

    def edges(sizes: Tensor) -> Tensor:
        shares = _SMALLEST + (1 - _SMALLEST * sizes.shape[-1]) * sizes.softmax(-1)
        return pad(shares.cumsum(-1), (1, 0)) * (2 * BOUND) - BOUND

    return Knots(edges(widths), edges(heights), pad(_SMALLEST + softplus(slopes), (1, 1), value=1.0))


def forward(x: Tensor, knots: Knots) -> tuple[Tensor, Tensor]:
    """y and log dy/dx."""
    inside, left, bottom, width, height, slope_left, slope_right = _bin_of(x, knots.x, knots)
    along = ((inside - left) / width).clamp(0, 1)
    secant, mix = height / width, along * (1 - along)
    denominator = secant + (slope_left + slope_right - 2 * secant) * mix
    y = bottom + height * (secant * along**2 + slope_left * mix) / denominator
    slope = (secant / denominator) ** 2 * (slope_right * along**2 + 2 * secant * mix + slope_left * (1 - along) ** 2)
    return y + (x - inside) * slope, slope.log()


def inverse(y: Tensor, knots: Knots) -> Tensor:
    inside, left, bottom, width, height, slope_left, slope_right = _bin_of(y, knots.y, knots)
    secant, rise = height / width, inside - bottom
    bend = rise * (slope_left + slope_right - 2 * secant)
    a, b, c = height * (secant - slope_left) + bend, height * slope_left - bend, -secant * rise
    # Rounding can make the discriminant negative.
    root = (b**2 - 4 * a * c).clamp(min=0).sqrt()
    along = (-2 * c / (b + root).clamp(min=torch.finfo(y.dtype).tiny)).clamp(0, 1)
    return left + along * width + (y - inside) / torch.where(y < inside, slope_left, slope_right)


def _bin_of(value: Tensor, edges: Tensor, knots: Knots) -> tuple[Tensor, ...]:
    inside = torch.minimum(torch.maximum(value, edges[..., 0]), edges[..., -1])
    index = (inside[..., None] >= edges[..., 1:-1]).sum(-1, keepdim=True)
    both = torch.cat([index, index + 1], -1)
    (left, right), (bottom, top), slopes = (part.expand(*value.shape, -1).gather(-1, both).unbind(-1) for part in knots)
    return inside, left, bottom, (right - left).clamp(min=1e-12), (top - bottom).clamp(min=1e-12), *slopes

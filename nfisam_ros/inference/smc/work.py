"""What evaluating and moving particles costs, in the unit of `update/allowance.py`."""

from collections.abc import Iterable

from nfisam_ros.graph.measurement import Composite, Factor, Measurement
from nfisam_ros.inference.state.messages import Message

# These were fitted to the times of the kernels on one machine. Only their rough proportions matter.
_A_SLOPE, _A_NOISE_NUMBER, _A_MESSAGE_ROW, _A_CALL = 0.7e-6, 1.2e-6, 1e-5, 6e-5
_A_ROW, _A_MASS_ENTRY = 1.5e-5, 3e-8
_USUAL_EVALUATIONS, _USUAL_STEPS = 16, 10
"""Of the whole density in one move, and the leapfrog steps among those."""


def evaluation_work(factors: Iterable[Factor]) -> float:
    work = 0.0
    for factor in factors:
        if isinstance(factor, Measurement) and factor.is_modelled:
            (model, length), _, numbers = factor.packed
            each = _A_SLOPE * model.dim * model.width + _A_NOISE_NUMBER * (length - model.first_noise)
            work += each * (len(numbers) // length)
        elif isinstance(factor, Composite):
            work += _A_CALL + 2 * evaluation_work(factor.parts)
        else:
            rows = sum(variable.dim for variable in factor.variables)
            work += rows * (_A_MESSAGE_ROW if isinstance(factor, Message) else _A_CALL)
    return work


def step_work(rows: int) -> float:
    """Of one leapfrog step, without its density."""
    return rows * (_A_ROW + _A_MASS_ENTRY * rows)


def move_work(factors: list[Factor]) -> float:
    """A forecast, for a root with these factors."""
    rows = sum(variable.dim for variable in {variable for factor in factors for variable in factor.variables})
    return _USUAL_EVALUATIONS * evaluation_work(factors) + _USUAL_STEPS * step_work(rows)

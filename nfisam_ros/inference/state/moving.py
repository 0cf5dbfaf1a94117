"""Moving a whole posterior into another frame."""

from dataclasses import replace
from typing import Any

import numpy as np

from nfisam_ros.graph import se2
from nfisam_ros.graph.measurement import Measurement
from nfisam_ros.graph.variables import Array
from nfisam_ros.inference.kernels.rows import FIRST_ROW
from nfisam_ros.inference.state.chart import Chart
from nfisam_ros.inference.state.messages import GaussianMessage
from nfisam_ros.inference.state.particles import Particles
from nfisam_ros.inference.state.root import Root
from nfisam_ros.inference.state.surveyed import SurveyedRange


def moved(part: Any, new_T_old: Array, slack: Array | None) -> Any:
    """One part of a solver's state, for `rewritten`.

    `slack` is a covariance of x, y and yaw. It loosens the hold that priors on poses have on the old frame, so that a
    survey can say where the map lies.
    """
    if isinstance(part, Chart):
        return replace(part, pivot=se2.to_world(new_T_old, part.pivot), origin=se2.compose(new_T_old, part.origin))
    if isinstance(part, SurveyedRange):  # It works in the world's own coordinates, with a prior that has moved too.
        return replace(part, chart=replace(part.chart, origin=np.zeros(3)))
    if isinstance(part, GaussianMessage) and part.chart.base and slack is not None:
        return _loosened(part, slack)
    if isinstance(part, Measurement):
        return part.moved(new_T_old, slack)
    if isinstance(part, Root):
        return replace(part, pivot=se2.to_world(new_T_old, part.pivot))
    if isinstance(part, Particles):
        particles = part.holding(part.array.copy())
        for variable, values in particles.items():
            if variable.dim > 1:
                values[:, :2] = se2.to_world(new_T_old, values)
                values[:, 2:] += new_T_old[2]
        return particles
    return part


def _loosened(message: GaussianMessage, slack: Array) -> GaussianMessage:
    """The message convolved with a Gaussian in its chart's frame, by Woodbury's identity."""
    rows = message.chart.frame_rows - FIRST_ROW
    across = message.precision[:, rows]
    gain = np.linalg.solve(np.linalg.inv(slack) + across[rows], across.T).T
    return replace(
        message, slope=message.slope - gain @ message.slope[rows], precision=message.precision - gain @ across.T
    )

"""The step with which both presets take a factor into the root."""

from collections.abc import Sequence

from numpy.random import Generator

from nfisam_ros.graph.measurement import Factor
from nfisam_ros.graph.variables import Variable
from nfisam_ros.inference.state.root import Root
from nfisam_ros.inference.update.agenda import Agenda
from nfisam_ros.inference.update.births import start_variables


def draw(root: Root, agenda: Agenda, factor: Factor, missing: Sequence[Variable], rng: Generator) -> list[Factor]:
    """Draw the variables that the agenda's current factor is the first to mention.

    Return the factor if it closes a loop, since the particles do not follow it yet.
    """
    has_entered, closes_loop = start_variables(root, factor, missing, rng)
    if has_entered:
        agenda.done()
    return [factor] if closes_loop else []

"""How much work particles may do, so that no input stalls the solver.

Work is counted and not timed, which keeps a run the same on every machine. Its unit is about a second of one core at
1,000 particles. The allowance is a token bucket: easy updates save up for a hard one, but not without limit.
"""

from dataclasses import dataclass

MOST_SAVED = 3.0
"""A few hard updates in a row get all that they need, as when a lost robot is found."""
_MOST_AT_ONCE = 0.8
_EARNED_AN_UPDATE, _EARNED_A_POSE = 0.04, 0.015
"""Input that stays hard then takes about a tenth of a core from a robot that drives at a walking pace."""
_USEFUL_MOVES = 6
"""Tempering in a few poses' ranges takes about so many moves."""


@dataclass
class Allowance:
    saved: float = MOST_SAVED
    left: float = 0.0
    """In this update."""
    share: float = 1.0
    """Of the particles, those that the root still has. A move costs so much less."""

    def renew(self, poses: int) -> None:
        """Begin an update that brings so many new poses."""
        self.saved = min(self.saved + _EARNED_AN_UPDATE + _EARNED_A_POSE * poses, MOST_SAVED)
        # What was begun is finished, and paid for later.
        self.left = _MOST_AT_ONCE if self.saved > 0 else 0.0

    def spend(self, work: float) -> None:
        self.saved, self.left = self.saved - self.share * work, self.left - self.share * work

    @property
    def is_spent(self) -> bool:
        return self.left <= 0 or self.saved <= 0

    def affords(self, move: float) -> bool:
        """Whether particles can carry a root of which one move takes so much work."""
        return _USEFUL_MOVES * self.share * move < min(self.saved, _MOST_AT_ONCE)

    def can_ever_afford(self, move: float) -> bool:
        return _USEFUL_MOVES * self.share * move < _MOST_AT_ONCE

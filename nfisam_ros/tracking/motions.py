"""Samples of a rigid motion in plan, which may include a mirror."""

from typing import NamedTuple

import numpy as np

from nfisam_ros.graph.variables import Array
from nfisam_ros.tracking.frame import MIRROR, about_z
from nfisam_ros.tracking.state import YAW, State


class Motions(NamedTuple):
    """A point x + iy is mirrored in the x axis, then turned, then shifted. The first sample is the likeliest."""

    are_mirrored: Array
    turns: Array
    shifts: Array

    @classmethod
    def none(cls) -> "Motions":
        return cls(np.zeros(1, bool), np.ones(1, complex), np.zeros(1, complex))

    def __call__(self, points: Array) -> Array:
        """Of shape (samples or one, points)."""
        mirrored = np.where(self.are_mirrored[:, None], points.conj(), points)
        return np.asarray(self.turns[:, None] * mirrored + self.shifts[:, None])

    def picked(self, rows: Array) -> "Motions":
        return Motions(*(each[rows % len(each)] for each in self))

    def inverse(self) -> "Motions":
        turns = np.where(self.are_mirrored, self.turns, self.turns.conj())
        return Motions(self.are_mirrored, turns, -turns * np.where(self.are_mirrored, self.shifts.conj(), self.shifts))

    def after(self, first: "Motions") -> "Motions":
        rows = np.arange(max(len(self.turns), len(first.turns)))
        own, first = self.picked(rows), first.picked(rows)
        turns = own.turns * np.where(own.are_mirrored, first.turns.conj(), first.turns)
        return Motions(own.are_mirrored ^ first.are_mirrored, turns, own(first.shifts[:, None])[:, 0])

    def of_samples(self, samples: Array, has_yaw: bool = False) -> Array:
        """Each row, which begins with x and y, goes by another of the motions."""
        own, moved = self.picked(np.arange(len(samples))), samples.copy()
        places = own((samples[:, :2] @ [1, 1j])[:, None])[:, 0]
        moved[:, 0], moved[:, 1] = places.real, places.imag
        if has_yaw:
            moved[:, YAW] = np.where(own.are_mirrored, -1, 1) * samples[:, YAW] + np.angle(own.turns)
        return moved

    def of_state(self, state: State, rise: float) -> State:
        turn = about_z(float(np.angle(self.turns[0]))) @ (MIRROR if self.are_mirrored[0] else np.eye(3))
        return state.moved(turn, np.array([self.shifts[0].real, self.shifts[0].imag, rise]))

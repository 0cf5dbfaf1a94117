"""Records of how sampling went."""

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class MoveRecord:
    """One resampling of the root, with the moves that follow it."""

    effective_size: float
    """The effective sample size before resampling, as a number of particles."""
    acceptance: float
    """The share of Hamiltonian trajectories that were accepted."""
    work: float


@dataclass(frozen=True)
class TemperingRecord:
    """One attempt to bring factors into the root."""

    succeeded: bool
    effective_sizes: tuple[float, ...]
    """The effective sample size after each stage."""
    moves: tuple[MoveRecord, ...]
    ran_out: bool = False
    """Whether it was given up for want of time, and not because the factors contradict the root."""

    @property
    def work(self) -> float:
        return sum(move.work for move in self.moves)


@dataclass(frozen=True)
class SamplingReport:
    """How the particles fared in one update. Moves that only gather samples to train a flow are not counted."""

    least_effective_size: float
    """The least effective sample size that was seen, as a number of particles."""
    acceptance: float | None
    """The mean acceptance of Hamiltonian Monte Carlo, or None if there was no move."""
    tempering_stages: int
    moves: int

    @classmethod
    def of(cls, records: Sequence[MoveRecord | TemperingRecord], final_size: float) -> "SamplingReport":
        """Sum up the records of an update that left an effective sample size of `final_size`."""
        temperings = [record for record in records if isinstance(record, TemperingRecord)]
        moves = [record for record in records if isinstance(record, MoveRecord)]
        moves += [move for tempering in temperings for move in tempering.moves]
        stages = [size for tempering in temperings for size in tempering.effective_sizes]
        least = min([final_size, *stages, *(move.effective_size for move in moves)])
        acceptance = sum(move.acceptance for move in moves) / len(moves) if moves else None
        return cls(least, acceptance, len(stages), len(moves))

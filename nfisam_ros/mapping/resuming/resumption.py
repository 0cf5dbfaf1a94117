"""A checkpoint's contents and today's parameters become a run that can go on."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from nfisam_ros.frontend.backlog import Backlog
from nfisam_ros.frontend.chain import survey_prior
from nfisam_ros.frontend.latents import given_mounting
from nfisam_ros.frontend.roster import KnownBeacon, any_surveyed, beacon_variable
from nfisam_ros.graph import se2
from nfisam_ros.graph.factors import Prior
from nfisam_ros.graph.variables import Array
from nfisam_ros.inference.solver import Solver
from nfisam_ros.inference.state.beacons import BeaconState
from nfisam_ros.mapping.checkpoint import Progress, SavedSettings
from nfisam_ros.mapping.learning.record import Record, Solution
from nfisam_ros.mapping.resuming.made import guess_made, with_given_mountings
from nfisam_ros.mapping.resuming.refusal import Refusal
from nfisam_ros.mapping.resuming.sensors import as_made, mounting_pins
from nfisam_ros.mapping.resuming.survey import Overlay, moved_entry, overlay
from nfisam_ros.mapping.smoother import Path, Smoother
from nfisam_ros.settings import Settings

_PLAY = np.diag([5.0, 5.0, 0.1]) ** 2
"""Of the first pose, once a survey places the map. It is far wider than the survey, and narrow enough to be linear."""
_TYING_BEACONS = 12
"""So many tie the map to the survey at once. Each of the others does when it is next heard."""


@dataclass
class Resumption:
    smoother: Smoother
    heard: list[str]
    backlog: Backlog
    warnings: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, progress: Progress, solver: Solver, settings: Settings, listed: dict[str, KnownBeacon]) -> "Resumption":
        """Raises `Refusal`."""
        chain, path = progress.chain, Path(progress.stamps, progress.tilts)
        path.trajectory.poses, path.trajectory.altitudes = progress.poses, progress.altitudes
        made = progress.made
        if made is None:
            chain = with_given_mountings(chain, progress.beacon_ids, settings, solver.posterior)
            made = guess_made(settings, listed, chain, solver.posterior)
        solution = Solution(solver, chain, progress.noise, progress.record or Record.after(chain))
        smoother = Smoother(settings, listed, solution, path, white_variance=progress.noise.white_variance)
        resumption = cls(smoother, list(progress.beacon_ids), progress.backlog)
        if chain.length:
            resumption._reconcile(made)
        return resumption

    def _reconcile(self, made: SavedSettings) -> None:
        smoother, (then, old) = self.smoother, (made.settings, made.listed)
        wanted, listed, solution = smoother.settings, smoother.listed, smoother.solution
        posterior, chain = solution.solver.posterior, solution.chain
        if wanted.start.pose != then.start.pose and not any_surveyed(listed) and not any_surveyed(old):
            raise Refusal(f"start.pose is {list(wanted.start.pose)}, but the run began at {list(then.start.pose)}")
        smoother.settings, pins = as_made(wanted, then, posterior.recent)
        placing = overlay(old, listed, chain, posterior)
        unlisted = [each for each in self.heard if each not in listed and not wanted.beacons.map_unlisted]
        mended = {*placing.agreeing, *placing.restarted}
        kept = {
            each: known
            for each in chain.mountings
            if each not in (*placing.restarted, *unlisted, *(chain.rejected_entries - mended))
            and given_mounting(wanted, known := listed.get(each, KnownBeacon())) != smoother.sensors.given(each)
        }
        # A leaf can hold no further prior, so an open beacon whose mounting is now given begins anew.
        is_open = {each for each in kept if chain.mountings[each].variables and not self._is_settled(each)}
        is_open -= {each for each in is_open if given_mounting(wanted, kept[each]) == (None, None)}
        settled = {each: known for each, known in kept.items() if each not in is_open}
        pins += mounting_pins(smoother.sensors, wanted, settled, posterior.recent)

        restarted = list(dict.fromkeys([*placing.restarted, *unlisted, *sorted(is_open)]))
        smoother.solution = solution.without(restarted)
        self._tell(placing, restarted, unlisted)
        self.heard = [each for each in self.heard if each not in unlisted]
        self.backlog.ranges = [placed for placed in self.backlog.ranges if set(placed.beacon_ids).isdisjoint(unlisted)]
        if placing.new_T_old is not None:
            self._move(placing.new_T_old, None if any_surveyed(old) else _PLAY)
        # What an earlier survey said of a beacon has become part of the map.
        earlier = {each: known for each, known in old.items() if known.position and each in self.heard}
        inherited = {
            each: replace(moved_entry(known, placing.new_T_old), height=None, offset=None)
            for each, known in earlier.items()
            if not listed.get(each, KnownBeacon()).position
        }
        smoother.listed = {**listed, **inherited}
        self._add(pins, [each for each in placing.agreeing if each not in restarted], mended, smoother.listed != old)

    def _is_settled(self, beacon_id: str) -> bool:
        states = self.smoother.solution.solver.posterior.beacon_states
        return states.get(beacon_variable(beacon_id)) is BeaconState.SETTLED

    def _tell(self, placing: Overlay, restarted: list[str], unlisted: list[str]) -> None:
        if placing.new_T_old is not None:
            x, y, yaw = placing.new_T_old
            self.warnings.append(
                f"The map moved into the survey's frame, by ({x:.2f}, {y:.2f}) m and {math.degrees(yaw):.1f} degrees."
            )
        if anew := [each for each in restarted if each not in unlisted]:
            self.warnings.append(f"These beacons begin anew from today's survey and parameters: {', '.join(anew)}.")
        if unlisted:
            self.warnings.append(f"These beacons are no longer listed, and leave the map: {', '.join(unlisted)}.")

    def _move(self, new_T_old: Array, play: Array | None) -> None:
        self.smoother.solution.solver.move(new_T_old, play)
        self.smoother.path.move(new_T_old)
        for index, keyframe in enumerate(self.backlog.keyframes):
            if keyframe.hint:
                hint = replace(keyframe.hint, pose=se2.compose(new_T_old, keyframe.hint.pose))
                self.backlog.keyframes[index] = replace(keyframe, hint=hint)

    def _add(self, pins: list[Prior], agreeing: list[str], mended: set[str], has_other_listing: bool) -> None:
        smoother = self.smoother
        solution, tying = smoother.solution, agreeing[:: len(agreeing) // _TYING_BEACONS + 1]
        priors = [survey_prior(each, smoother.listed[each]) for each in tying]
        if pins or priors:
            solution.solver.update([*priors, *pins])
        with_prior = solution.chain.with_prior.union(prior.variable for prior in priors)
        chain = replace(
            solution.chain, with_prior=with_prior, rejected_entries=solution.chain.rejected_entries - mended
        )
        # The start of the run could only be solved again as it was made.
        record = Record.after(chain) if pins or has_other_listing else solution.record
        smoother.solution = replace(solution, chain=chain, record=record)

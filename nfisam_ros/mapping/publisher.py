"""Making the estimate that others read: the mode to follow, the path, and the rings of ids that are on probation."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from nfisam_ros.frontend.backlog import Observation
from nfisam_ros.frontend.chain import Chain, UsedRange
from nfisam_ros.frontend.following import follow_mode
from nfisam_ros.frontend.probation import ring_of
from nfisam_ros.frontend.roster import beacon_variable
from nfisam_ros.graph.variables import Array
from nfisam_ros.inference.modes import Mode
from nfisam_ros.inference.posterior import Posterior
from nfisam_ros.mapping.estimate import Estimate
from nfisam_ros.mapping.integrity.findings import Health
from nfisam_ros.mapping.learning.sensors import Sensors
from nfisam_ros.mapping.path import Path
from nfisam_ros.mapping.smoother import Smoother
from nfisam_ros.mapping.solution import Solution

_REFRESHED_CLIQUES = 12
"""Of the old path, in each update."""
_SHOWN_POSES = 4
_SHOWN_AMBIGUOUS = 8
_SHOWN_RINGS = 64


@dataclass
class Publisher:
    estimate: Estimate | None = None
    _followed: Solution | None = None
    _mode: Mode | None = None
    """Of the newest pose, if the solution has changed since the estimate."""
    _rings: list[Observation] = field(default_factory=list)
    """The first ranges of the new ids that the estimate shows."""

    def is_behind(self, smoother: Smoother) -> bool:
        return smoother.current is not self._followed

    def has_news(self, health: Health, on_probation: list[Observation]) -> bool:
        return (
            bool(self._mode)
            or not self.estimate
            or health != self.estimate.health
            or self.has_other_rings(on_probation)
        )

    def has_other_rings(self, on_probation: list[Observation]) -> bool:
        return self.estimate is not None and on_probation[-_SHOWN_RINGS:] != self._rings

    def follow(self, smoother: Smoother, is_whole: bool, expected: Array | None = None) -> Path:
        """Choose the newest pose's mode. Returns the path in that mode: all of it anew, or a bounded part."""
        posterior, (pose, waypoint) = smoother.current.solver.posterior, smoother.current.chain.ends[-1]
        expected = self.estimate.robot_at(waypoint, np.zeros(3)).pose if self.estimate else expected
        mode = follow_mode(samples := posterior.recent[pose], expected)
        rows = mode.rows if len(mode.rows) < len(samples) else None
        path = smoother.path.refreshed(posterior, rows, None if is_whole else _REFRESHED_CLIQUES)
        self._mode, self._followed = mode, smoother.current
        return path

    def publish(
        self,
        smoother: Smoother,
        sensors: Sensors,
        health: Health,
        ranges: Sequence[UsedRange],
        heard: Sequence[str],
        on_probation: list[Observation],
    ) -> Estimate:
        before, posterior, waiting = self.estimate, smoother.current.solver.posterior, on_probation[-_SHOWN_RINGS:]
        sigma = sensors.noise.reading_sigma(sensors.settings, 0.0)
        rings = [ring_of(each, sensors.chain, sensors.settings, sigma) for each in waiting]
        ranges = [*ranges, *(ring for ring, each in zip(rings, waiting, strict=True) if each not in self._rings)]
        if before and self._mode is None and waiting == self._rings:
            posterior = before.posterior
        else:
            blur = {beacon_variable(each): sigma for each, (sigma, _) in sensors.noise.place_errors.items()}
            posterior = posterior.with_blur(dict(blur.items()))
            posterior = posterior.with_rings([ring.factor for ring in rings]) if rings else posterior
        unconfirmed = [ring.beacon_ids[0] for ring in rings]
        beacons = {each: beacon_variable(each) for each in (*heard, *unconfirmed)}
        earlier = (
            [used for used in before.latest_ranges if used.beacon_ids[0] not in before.unconfirmed] if before else []
        )
        mode = self._mode or (before and before.mode)
        assert mode, "the first estimate comes after `follow`"
        self.estimate = Estimate(
            posterior,
            mode,
            {beacon_id: beacon for beacon_id, beacon in beacons.items() if beacon in posterior.recent},
            tuple(ranges),
            _latest([*earlier, *ranges, *rings], posterior, sensors.chain),
            sensors,
            health,
            frozenset(unconfirmed),
            smoother.replay is not None,
            smoother.path,
        )
        self._mode, self._rings = None, waiting
        return self.estimate


def _latest(ranges: list[UsedRange], posterior: Posterior, chain: Chain) -> tuple[UsedRange, ...]:
    recent, poses = posterior.recent.keys(), {pose for pose, _ in chain.ends[-_SHOWN_POSES:]}
    shown = [used for used in ranges if used.factor.observer in poses and recent >= set(used.factor.variables)]
    newest = {used.beacon_ids: used for used in shown if len(used.beacon_ids) == 1}
    return *newest.values(), *[used for used in shown if len(used.beacon_ids) > 1][-_SHOWN_AMBIGUOUS:]

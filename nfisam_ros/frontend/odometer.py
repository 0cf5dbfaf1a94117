"""Odometry readings in; a continuous track and its keyframes out."""

import cmath
import math
from bisect import bisect_right
from dataclasses import dataclass, field, replace
from operator import attrgetter

import numpy as np

from nfisam_ros.frontend.backlog import Keyframe, PoseHint
from nfisam_ros.frontend.continuity import Continuity, Step
from nfisam_ros.frontend.measurements import OdometryReading
from nfisam_ros.frontend.noise import Noise
from nfisam_ros.frontend.track import Track, Waypoint
from nfisam_ros.graph import se2
from nfisam_ros.graph.tag import TagMotion
from nfisam_ros.graph.variables import Array
from nfisam_ros.settings import Settings

LONGEST_DELAY = 10.0
"""Seconds by which a range may trail or lead its odometry."""
_MOST_WAYPOINTS = 10_000
_UNSEEN_TURN_RATE = 0.3
_WIDEST_YAW_SIGMA = 1.5
_VELOCITY_SECONDS = 0.15
"""To each side. Over less, odometry's jitter would pass for speed."""
_STAMP = attrgetter("stamp")
_LEAST_CLIMB = 0.15
"""Metres. A robot that stays within this of its first height is planar, whatever its suspension does."""


@dataclass
class Odometer:
    continuity: Continuity
    track: Track
    keyframe: Waypoint
    """The latest."""
    track_T_odom: Array = field(default_factory=lambda: np.zeros(3))
    recent: list[Waypoint] = field(default_factory=list)
    """In the order of their stamps."""
    height_shift: float = 0.0
    """The track's height less odometry's."""
    level: float | None = None
    """The height at which the track began. None in an old checkpoint, until the next reading."""
    has_climbed: bool = False

    @classmethod
    def starting_at(cls, reading: OdometryReading) -> "Odometer":
        start = Waypoint(0, reading.stamp, reading.pose, height=reading.height, tilt=reading.tilt)
        track = Track(start, start.pose, translation_variance=0.0)
        return cls(Continuity(reading), track, start, recent=[start], level=reading.height)

    @property
    def is_live(self) -> bool:
        """False for one from a checkpoint, until a reading shows where the robot is now."""
        return not self.continuity.resumed

    def move(self, reading: OdometryReading, settings: Settings) -> None:
        seconds = abs(reading.stamp - self.track.now.stamp)
        unseen = self.continuity.resumed or self.continuity.is_gap(seconds)
        before = self.track.now
        pose = se2.compose(self.track_T_odom, reading.pose) if self.track_T_odom.any() else reading.pose
        if self.level is None:
            self.level, self.height_shift = before.height, before.height - reading.height
        after = self._next(reading, pose, 0.0 if self.continuity.resumed else seconds)
        self.has_climbed |= abs(after.height - self.level) > _LEAST_CLIMB
        self.track.advance(after, None if unseen else reading.twist_covariance, settings.odometry)
        if unseen:
            # The wheels may have gone much further than the straight line between the two readings.
            chord = before.distance_to(self.track.now)
            detour = max(min(self.continuity.cruise_speed * seconds, 10 * chord) - chord, 0.0)
            yaw_variance = settings.odometry.rotation_noise**2 * detour
            self.track.blur(settings.odometry.translation_noise**2 * detour + yaw_variance * chord**2 / 3, yaw_variance)
        self._remember(reading, Step.MOTION)

    def bridge_reset(self, reading: OdometryReading, settings: Settings, farthest: float) -> None:
        """The track goes on from where it was, and is as unsure as the time without odometry warrants."""
        continuity, seconds = self.continuity, abs(reading.stamp - self.track.now.stamp)
        speed, turn_rate, pose = continuity.rates.speed, continuity.rates.turn_rate, self.track.now.pose
        if continuity.resumed or continuity.is_gap(seconds):
            speed, turn_rate = max(speed, continuity.cruise_speed), max(turn_rate, _UNSEEN_TURN_RATE)
        elif len(self.recent) > 1:
            before, last = self.recent[-2:]
            pose = before.toward(last, min(reading.stamp, 2 * last.stamp - before.stamp)).pose
        self.track_T_odom = se2.compose(pose, se2.inverse(reading.pose))
        self.height_shift = self.track.now.height - reading.height
        self.track.advance(self._next(reading, pose, 0.0), None, settings.odometry)
        self.track.blur(min(0.7 * speed * seconds, farthest) ** 2, min(turn_rate * seconds, _WIDEST_YAW_SIGMA) ** 2)
        self._remember(reading, Step.RESET)

    def lose_track(self, position_variance: float, yaw_variance: float) -> None:
        """The robot has moved unseen. What comes from now on has a later serial than all that came before."""
        self.track.now = replace(self.track.now, serial=self.track.now.serial + 1)
        self.track.blur(position_variance, yaw_variance)

    def needs_keyframe(self, distance: float, settings: Settings, noise: Noise, range_sigma: float) -> bool:
        """By displacement and not by path length, which the jitter of a standing robot runs up."""
        now = self.track.now
        moved = math.hypot(self.keyframe.distance_to(now), (now.height - self.keyframe.height) * self.has_climbed)
        turned = math.remainder(now.pose[2] - self.keyframe.pose[2], math.tau)
        if moved >= distance or abs(turned) >= settings.keyframe.angle:
            return True
        # Ranges hang from a keyframe by odometry alone, which must stay well within their noise.
        may_drift = not settings.keyframe.distance and moved >= distance / 4
        return may_drift and noise.drift_between(settings, self.keyframe, now)[0] > (range_sigma / 2) ** 2

    def cut_keyframe(self, settings: Settings, hint: PoseHint | None = None) -> Keyframe:
        covariance, translation_variance = self.track.cut(settings.odometry)
        self.keyframe = self.track.now
        return Keyframe(self.keyframe, covariance, hint, translation_variance, self.has_climbed)

    def at(self, stamp: float) -> tuple[Waypoint, float] | None:
        """The waypoint at a past stamp, and the metres that it may be off by in a gap. None if it is too old."""
        index = bisect_right(self.recent, stamp, key=_STAMP)
        if index == len(self.recent):
            return self.recent[-1], 0.0
        if index == 0:
            return (self.recent[0], 0.0) if self.recent[0].stamp - stamp <= self.continuity.period else None
        before, after = self.recent[index - 1], self.recent[index]
        seconds, gap_sigma = after.stamp - before.stamp, 0.0
        if self.continuity.is_gap(seconds) and (chord := before.distance_to(after)):
            speed = max(chord / seconds, min(self.continuity.cruise_speed, 10 * chord / seconds))
            gap_sigma = 0.5 * speed * min(stamp - before.stamp, after.stamp - stamp)
        return before.toward(after, stamp), gap_sigma

    def motion_at(self, at: Waypoint, lever: complex, applied_latency: float) -> TagMotion:
        """Of a tag so far ahead and to the left. Its velocity is that between the waypoints on both sides."""
        recent, facing = self.recent, cmath.rect(1.0, at.pose[2])
        first, last = (
            recent[min(max(bisect_right(recent, stamp, key=_STAMP) - side, 0), len(recent) - 1)]
            for stamp, side in ((at.stamp - _VELOCITY_SECONDS, 1), (at.stamp + _VELOCITY_SECONDS, 0))
        )
        (x, y, turn), rate = (last.pose - first.pose).tolist(), 1 / max(last.stamp - first.stamp, _VELOCITY_SECONDS)
        velocity = rate * (complex(x, y) + 1j * math.remainder(turn, math.tau) * lever * facing)
        return TagMotion(facing, facing * facing, velocity, rate * (last.height - first.height), applied_latency)

    def _next(self, reading: OdometryReading, pose: Array, seconds: float) -> Waypoint:
        now = self.track.now
        return replace(
            now,
            serial=now.serial + 1,
            stamp=reading.stamp,
            pose=pose,
            height=reading.height + self.height_shift,
            tilt=reading.tilt,
            seconds=now.seconds + seconds,
        )

    def _remember(self, reading: OdometryReading, step: Step) -> None:
        recent = self.recent = self.recent if self.is_live else []
        self.continuity.accept(reading, step)
        while len(recent) > 1 and (recent[1].stamp < recent[-1].stamp - LONGEST_DELAY or len(recent) > _MOST_WAYPOINTS):
            del recent[0]
        recent.append(self.track.now)

"""Telling motion from glitches, resets of the odometry and jumps of its clock.

A reading that does not follow from the last is held back, and the next one shows which it was.
"""

import math
from dataclasses import dataclass, replace
from enum import Enum, auto

from nfisam_ros.frontend.attitude import rotation
from nfisam_ros.frontend.measurements import OdometryReading
from nfisam_ros.frontend.report import Report

CLOCK_JUMP = 2.0
"""Seconds. A smaller step back is a message out of order."""
_TOP_SPEED = 60.0
_ACCELERATION = 10.0
_TOP_TURN_RATE = 12.0
_CRUISE_METRES = 10.0
_PERIOD_STEPS = 20
_STEEP_PITCH = 1.0
"""Radians. With its nose further up or down, a body's yaw can leap while it hardly turns."""
_SLACK = 0.5
"""Metres or radians that any step may be off by."""


class Step(Enum):
    MOTION = auto()
    RESET = auto()
    CLOCK_BACK = auto()


@dataclass(frozen=True)
class Rates:
    speed: float = 0.0
    turn_rate: float = 0.0


@dataclass
class Continuity:
    last: OdometryReading
    rates: Rates = Rates()
    """Over the latest step."""
    cruise_speed: float = 0.0
    """The robot's speed when it moves, averaged over the last `travelled` metres."""
    travelled: float = 0.0
    period: float = 0.0
    """Seconds between readings, averaged over the last `steps`."""
    steps: int = 0
    held: OdometryReading | None = None
    resumed: bool = False
    """`last` is from before a restart of the program, or a step of the clock. The next may be on another clock."""

    @property
    def may_have_gone_back(self) -> bool:
        """Until the next reading tells, a stamp does not say where the robot was."""
        return self.held is not None and self.held.stamp < self.last.stamp

    def is_gap(self, seconds: float) -> bool:
        return seconds > max(5 * self.period, 0.5) and self.period > 0

    def judge(self, reading: OdometryReading, report: Report) -> list[tuple[OdometryReading, Step]]:
        """The readings that this one settles, oldest first. The caller passes each to `accept`."""
        if not self.resumed and -CLOCK_JUMP <= reading.stamp - self.last.stamp <= 0:
            report.drop("odometry_out_of_order")
            return []
        held, self.held = self.held, None
        if held is not None:
            if self._confirms(held, reading):
                return [(held, self._kind_of_jump(held, self._rates(held, reading))), (reading, Step.MOTION)]
            report.drop("odometry_glitch", "One odometry message was far from its neighbours and was dropped.")
        seconds = reading.stamp - self.last.stamp
        expected = self.period > 0 and seconds > 0 and not self.is_gap(seconds)
        if expected and self._is_motion(reading, self.rates):
            self.resumed = False
            return [(reading, Step.MOTION)]
        self.held = reading
        return []

    def release(self) -> list[tuple[OdometryReading, Step]]:
        """At the end of the input nothing can confirm a held reading, so it counts only if it is plausible."""
        held, self.held = self.held, None
        plausible = held is not None and self._kind_of_jump(held, self.rates) is Step.MOTION
        return [(held, Step.MOTION)] if held is not None and plausible else []

    def goes_on_to(self, reading: OdometryReading) -> bool:
        """Whether the pose follows from the last, if the stamp is left aside."""
        return self._is_motion(replace(reading, stamp=self.last.stamp + self.period), self.rates)

    def accept(self, reading: OdometryReading, step: Step) -> None:
        seconds = reading.stamp - self.last.stamp
        if step is Step.MOTION and seconds > 0 and not self.resumed:
            if not self.is_gap(seconds):
                self.rates, metres = self._rates(self.last, reading), _apart(self.last, reading)[0]
                self.travelled = min(self.travelled, _CRUISE_METRES) + metres
                self.cruise_speed += metres / (self.travelled + 1e-9) * (self.rates.speed - self.cruise_speed)
            self.steps = min(self.steps + 1, _PERIOD_STEPS)
            usual = min(seconds, max(10 * self.period, 0.5)) if self.period else seconds
            self.period += (usual - self.period) / self.steps
        self.last, self.resumed = reading, False

    def _confirms(self, held: OdometryReading, reading: OdometryReading) -> bool:
        seconds = reading.stamp - held.stamp
        if seconds <= 0 or _apart(held, reading)[0] > _SLACK + _TOP_SPEED * max(seconds, self.period):
            return False
        if self.resumed:
            return True
        if held.stamp < self.last.stamp:
            return reading.stamp < self.last.stamp
        return sum(_apart(held, reading)) <= sum(_apart(self.last, reading)) + _SLACK

    def _kind_of_jump(self, held: OdometryReading, after: Rates) -> Step:
        if held.stamp < self.last.stamp and not self.resumed:
            return Step.CLOCK_BACK
        faster = Rates(max(self.rates.speed, after.speed), max(self.rates.turn_rate, after.turn_rate))
        return Step.MOTION if self._is_motion(held, faster) else Step.RESET

    def _is_motion(self, reading: OdometryReading, rates: Rates) -> bool:
        seconds = max(abs(reading.stamp - self.last.stamp), self.period)
        metres, radians = _apart(self.last, reading)
        tick = self.period or seconds
        usual_metres, usual_radians = 0.1 + 3 * rates.speed * tick, 0.1 + 3 * rates.turn_rate * tick
        x, y, yaw = reading.pose
        at_origin = math.hypot(x, y) < usual_metres and abs(math.remainder(yaw, math.tau)) < usual_radians
        if at_origin and (metres > 2 * usual_metres or radians > 2 * usual_radians):
            return False
        if self.resumed and metres > max(math.hypot(x, y), 2 * usual_metres):
            return False  # Odometry that restarted while the program was down has left the origin by now.
        speed = 2 * max(rates.speed, self.cruise_speed) + _ACCELERATION * min(seconds, 0.3)
        return metres <= _SLACK + speed * seconds and radians <= _SLACK + _TOP_TURN_RATE * seconds

    def _rates(self, earlier: OdometryReading, later: OdometryReading) -> Rates:
        # Messages that are stamped on arrival come in bursts.
        seconds = max(later.stamp - earlier.stamp, self.period, 0.01)
        metres, radians = _apart(earlier, later)
        return Rates(metres / seconds, radians / seconds)


def _apart(first: OdometryReading, second: OdometryReading) -> tuple[float, float]:
    x, y, yaw = (second.pose - first.pose).tolist()
    if max(abs(first.tilt[1]), abs(second.tilt[1])) > _STEEP_PITCH:
        before, after = (rotation(each.pose[2], *each.tilt) for each in (first, second))
        yaw = math.acos(min(max(((before * after).sum() - 1) / 2, -1.0), 1.0))
    return math.hypot(x, y), abs(math.remainder(yaw, math.tau))

"""Whether ranges still reach the map. A busy topic does not show that: its messages may be empty, or all dropped."""

import time

from nfisam_ros.ros.engines import Engine
from nfisam_ros.tracking.tracker import Tracker

_LONGEST_SILENCE = 30.0
"""Seconds. An acoustic modem may take ten for a ping, and lose one or two."""
_SOUND_DROPS = "range_thinned", "range_overload"
"""These were left out only because there were enough."""


class Reception:
    """A resumed run's earlier ranges do not count."""

    def __init__(self, mapper: Engine) -> None:
        self._mapper, self._count = mapper, _sound_ranges(mapper)
        self._heard_at: float | None = None
        self._heard_stamp = 0.0

    def complaint(self, mapper: Engine) -> str:
        """Empty while ranges come. To be called once a second."""
        if mapper is not self._mapper:
            self._mapper, self._count, self._heard_at = mapper, 0, None
        robot = mapper.tag() if isinstance(mapper, Tracker) else mapper.robot()
        count, now = _sound_ranges(mapper), time.monotonic()
        if count != self._count:
            self._count, self._heard_at, self._heard_stamp = count, now, robot.stamp if robot else 0.0
        outcome = "the pose is odometry's alone" if mapper.settings.input.use_odometry else "there is no new pose"
        remedy = f"so {outcome}. Check the ranging device, and the input's status for drops."
        if self._heard_at is None:
            return f"No range has been used yet, {remedy}"
        # Odometry's clock runs ahead in a bag that is played fast, and stands if odometry is silent too.
        driven = robot.stamp - self._heard_stamp if robot and self._heard_stamp else 0.0
        is_silent = max(now - self._heard_at, driven) > _LONGEST_SILENCE
        return f"No range has been used for over {_LONGEST_SILENCE:.0f} s, {remedy}" if is_silent else ""


def _sound_ranges(mapper: Engine) -> int:
    counts = mapper.counts()
    return counts.ranges_used + sum(counts.dropped.get(cause, 0) for cause in _SOUND_DROPS)

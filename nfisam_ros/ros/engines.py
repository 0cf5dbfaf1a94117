"""Which of the two the node runs: a mapper for one robot's odometry with ranges, and a tracker for any other mix."""

from nfisam_ros.mapping.mapper import Mapper
from nfisam_ros.settings import Settings
from nfisam_ros.tracking.tracker import Tracker

Engine = Mapper | Tracker


def engine_for(settings: Settings) -> type[Mapper] | type[Tracker]:
    return Tracker if settings.is_for_tracker else Mapper

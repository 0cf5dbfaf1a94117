"""Noticing measurements that no particle explains, and what they say went wrong."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.random import Generator

from nfisam_ros.graph import se2
from nfisam_ros.graph.factors import RelativePose
from nfisam_ros.graph.measurement import Factor
from nfisam_ros.graph.roles import Ranging, odometry_ends
from nfisam_ros.graph.variables import Beacon, Variable
from nfisam_ros.inference.elimination.regressed_clique import regressed_clique
from nfisam_ros.inference.state.beacons import settled_beacons
from nfisam_ros.inference.state.messages import Message
from nfisam_ros.inference.state.rewriting import former_name, renamed
from nfisam_ros.inference.state.root import Root

EXPLAINED_SIGMAS = 3.0
HOPELESS_SIGMAS = 7.0
_SOFTENED_WEIGHT, _SOFTENED_SIGMAS = 0.1, 10.0
"""The null hypothesis of a hopeless range has this weight, and is at least this wide."""
_REMEMBERED = 100
"""Ranges: enough for a percentage."""
_LOST_STREAK = 3
"""Misses in a row, which outliers seldom give two beacons at once."""
_LOST_MISSES, _LOST_ODDS = 8, 1.5
"""A lost robot has at least so many misses since then, and so many for each range that fits."""
_MOVED_STREAK = 12
"""Misses in a row: more than a shadow usually gives, and enough to agree on a new place."""
_MOVED_AGREEMENT = 0.8
_TRIAL_PLACES = 1000
LOST_TURN = 1.5
"""Radians, as the standard deviation of a lost robot's turn. Any heading is then within reach."""
_LOST_REACH_QUANTILE = 0.8
"""Of the misses. Twice that is how far a lost robot may have gone, whatever a few wild ranges say."""
_DEAD_NATS = 10.0
"""A particle this far below the heaviest will not survive the next resampling."""


@dataclass(frozen=True)
class Event:
    """`kind` is unexplained, beacon_restarted, relocalized or gpu_failed."""

    kind: str
    message: str
    beacons: tuple[Beacon, ...] = ()
    """Those that the message names."""


def name_of(factor: Factor) -> str:
    placed = [variable for variable in factor.variables if variable.dim > 1]
    return f"{type(factor).__name__} on {', '.join(placed or factor.variables)}"


def _unexplained(factor: Factor, what: str) -> Event:
    beacons = tuple(variable for variable in factor.variables if isinstance(variable, Beacon))
    return Event("unexplained", f"{name_of(factor)} {what}", beacons)


def left_out(factor: Factor) -> Event:
    return _unexplained(factor, "contradicts the posterior and is left out")


def misfit(factor: Ranging, root: Root) -> float:
    """In sigmas, for the living particle and the target that fit best."""
    excess = factor.excess(root.particles)[:, root.log_weights > root.log_weights.max() - _DEAD_NATS]
    if (closest := np.abs(excess).min() / factor.sigma) < EXPLAINED_SIGMAS:
        return float(closest)
    straddled = (excess.min(1) < 0) & (excess.max(1) > 0)
    nearest = np.abs(excess).min(1)
    # Between the particles of a wide cloud there is room that tempering can find.
    nearest = np.where(straddled & (nearest < 0.05 * excess.std(1)), 0.0, nearest)
    return float((nearest / np.hypot(factor.sigma, 0.3 * excess.std(1) * ~straddled)).min())


def _softened(factor: Ranging, sigmas: float) -> Ranging:
    """The same range with a null hypothesis wide enough to explain a misfit of so many sigmas."""
    return factor.with_null_hypothesis(_SOFTENED_WEIGHT, max(sigmas, _SOFTENED_SIGMAS) * factor.sigma)


@dataclass
class Misfits:
    """The latest ranges, oldest first, and whether some particle explained each."""

    history: list[tuple[Ranging, bool]] = field(default_factory=list)
    outcomes: list[bool] = field(default_factory=list)
    """The same on arrival. A repair does not erase these."""
    may_repair: bool = True

    def screen(self, factor: Ranging, sigmas: float, events: list[Event], is_new: bool = True) -> Ranging:
        """Record a range's misfit. Returns the range to use, which has a null hypothesis if it needs one."""
        if sigmas > HOPELESS_SIGMAS and len(factor.noise) == 1:
            events.append(_unexplained(factor, f"is {sigmas:.0f} sigmas off and is taken for an outlier"))
            factor = _softened(factor, sigmas)
        self.record(factor, sigmas < EXPLAINED_SIGMAS, is_new)
        return factor

    def record(self, factor: Ranging, explained: bool, is_new: bool) -> None:
        self.history = [*self.history[1 - _REMEMBERED :], (factor, explained)]
        if is_new:
            self.outcomes = [*self.outcomes[1 - _REMEMBERED :], explained]

    def revise(self, replacements: Mapping[Factor, Any]) -> None:
        self.history = [(replacements.get(factor, factor), explained) for factor, explained in self.history]

    def forget(self, factors: list[Factor]) -> None:
        self.history = [entry for entry in self.history if entry[0] not in factors]

    @property
    def explained_share(self) -> float:
        return float(np.mean(self.outcomes)) if self.outcomes else 1.0

    def streaks(self) -> dict[tuple[Variable, ...], list[Ranging]]:
        """The unexplained ranges to each set of targets since its last explained one."""
        streaks: dict[tuple[Variable, ...], list[Ranging]] = {}
        for factor, explained in self.history if self.may_repair else ():
            if explained:
                streaks.pop(factor.targets, None)
            else:
                streaks.setdefault(factor.targets, []).append(factor)
        return streaks

    def suspects(self) -> set[Variable]:
        """Poses that a repair may need, and that should stay in the root."""
        return {factor.observer for streak in self.streaks().values() for factor in streak[-2 * _MOVED_STREAK :]}

    def lost_since(self) -> list[Ranging]:
        """The ranges since most beacons stopped fitting, or none."""
        long = [streak for streak in self.streaks().values() if len(streak) >= _LOST_STREAK]
        if len(long) < 2:
            return []
        order = {factor: index for index, (factor, _) in enumerate(self.history)}
        since = self.history[sorted(order[streak[0]] for streak in long)[-2] :]
        counts = Counter(explained for _, explained in since)
        return (
            [f for f, explained in since if not explained]
            if counts[False] >= max(_LOST_MISSES, _LOST_ODDS * counts[True])
            else []
        )

    def moved_beacon(self, root: Root, rng: Generator) -> Beacon | None:
        """A beacon whose ranges have long disagreed with the map, but agree with each other on another place."""
        for (target, *others), streak in self.streaks().items():
            ranges = [factor for factor in streak if factor.observer in root.particles]
            if others or not isinstance(target, Beacon) or target in root.with_prior or len(ranges) < _MOVED_STREAK:
                continue
            if target not in root.particles:  # An open beacon's leaf looks for its place afresh anyway.
                continue
            particles = root.particles.only({v for factor in ranges for v in factor.variables if v != target})
            particles = particles.pick(np.arange(_TRIAL_PLACES) % particles.count)
            trial = particles.plus(target, np.asarray(ranges[-1].sample(target, particles, _TRIAL_PLACES, rng)))
            agreeing = sum(np.abs(f.excess(trial)[0]) < 2 * EXPLAINED_SIGMAS * f.sigma for f in ranges[-_MOVED_STREAK:])
            if np.max(agreeing) >= _MOVED_AGREEMENT * _MOVED_STREAK:
                return target
        return None


def release_beacon(root: Root, beacon: Beacon, streak: list[Ranging]) -> list[Factor]:
    """Take a beacon out of an unweighted root. Returns the factors to start it again from."""
    own = [factor for factor in root.touching([beacon]) if not isinstance(factor, Message)]
    ambiguous = [factor for factor in own if isinstance(factor, Ranging) and len(factor.targets) > 1]
    root.remove([], [*streak, *ambiguous])
    if any(isinstance(factor, Message) for factor in root.touching([beacon])):
        # The cliques below keep the beacon as it was, under a name that is not on the map.
        clique = regressed_clique(root, [beacon], settled_beacons(root))[0]
        former = former_name(beacon, root.serials)
        root.serials[former] = next(reversed(root.serials.values())) + 1
        root.attach(clique)
        root.children[-1] = renamed(clique, [clique], {beacon: former})
    else:
        root.remove([beacon], own)
    return [*(factor for factor in reversed(streak) if factor.observer in root.particles), *ambiguous]


def release_poses(root: Root, unexplained: list[Ranging]) -> list[Factor]:
    """Take out the poses since the robot got lost. Returns their factors, with the odometry there made vague."""
    in_messages = {v for factor in root.factors if isinstance(factor, Message) for v in factor.variables}
    earliest = max([root.serials[pose] + 1 for pose in root.poses if pose in in_messages], default=0)
    first = max(earliest, root.serials[unexplained[0].observer])
    poses = [pose for pose in root.poses if root.serials[pose] >= first]
    factors = root.touching(poses)
    links = [(f, ends) for f in factors if (ends := odometry_ends(f)) and ends[1] in poses and ends[0] not in poses]
    misses = [np.abs(f.excess(root.particles)).min() for f in unexplained if f.observer in poses]
    if not links or not misses:
        return []
    link, (older, newer) = links[0]
    motion = se2.between(root.particles[older][0], root.particles[newer][0])
    reach = 2 * float(np.quantile(misses, _LOST_REACH_QUANTILE))
    vague = RelativePose(older, newer, motion, np.diag([reach**2, reach**2, LOST_TURN**2]))
    root.remove(poses, factors)
    placed = {variable for factor in root.factors for variable in factor.variables}
    root.remove([variable for variable in root.particles if variable not in placed], [])
    return [vague, *(factor for factor in factors if factor is not link)]

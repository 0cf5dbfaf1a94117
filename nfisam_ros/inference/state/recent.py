"""Joint samples of the root and of all beacons, each drawn when it is first read."""

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property

import numpy as np

from nfisam_ros.background import give_way
from nfisam_ros.graph.tree import Clique, walk
from nfisam_ros.graph.variables import Array, PathScalar, Variable
from nfisam_ros.inference.kernels.threads import single_threaded
from nfisam_ros.inference.state.messages import centred_normals
from nfisam_ros.inference.state.root import Root


def blurred(samples: Array, sigma: float, rng: np.random.Generator) -> Array:
    return samples + sigma * centred_normals(samples.shape, rng) if sigma else samples


class RecentSamples(Mapping[Variable, Array]):
    """Each clique has a random stream of its own, so the samples do not depend on who reads what first."""

    def __init__(
        self,
        root: Root,
        sample_root: Callable[[], dict[Variable, Array]],
        count: int,
        seed: tuple[int, ...],
        blur: Mapping[Variable, float],
    ) -> None:
        self._root, self._sample_root, self._count, self._seed = root, sample_root, count, seed
        self._below: dict[Variable, Array] = {}
        self._blur, self._blurred = blur, dict[Variable, Array]()

    def __contains__(self, variable: object) -> bool:
        return variable in self._variables

    def __iter__(self) -> Iterator[Variable]:
        return iter(self._variables)

    def __len__(self) -> int:
        return len(self._variables)

    def __getitem__(self, variable: Variable) -> Array:
        if variable not in self:
            raise KeyError(variable)
        if variable not in self._blur:
            return self._drawn(variable)
        if variable not in self._blurred:
            rng = np.random.Generator(np.random.SFC64([*self._seed, self._root.serials[variable], 1]))
            self._blurred[variable] = blurred(self._drawn(variable), self._blur[variable], rng)
        return self._blurred[variable]

    def _drawn(self, variable: Variable) -> Array:
        if variable in self._root.particles:
            return self._top[variable]
        if variable not in self._below:
            self._draw_down_to(variable)
        return self._below[variable]

    def with_blur(self, blur: Mapping[Variable, float]) -> "RecentSamples":
        other = RecentSamples(self._root, lambda: self._top, self._count, self._seed, blur)
        other._below = self._below
        return other

    def few(self, count: int) -> "RecentSamples":
        """So few samples that the beacons cost next to nothing to draw. They have no blur, as ranges see none."""
        rows = np.linspace(0, self._count - 1, count, dtype=int)
        top = {variable: values[rows] for variable, values in self._top.items()}
        return RecentSamples(self._root, lambda: top, count, self._seed, {})

    @cached_property
    def _variables(self) -> dict[Variable, None]:
        of_path = (variable for variable in self._root.particles if isinstance(variable, PathScalar))
        return dict.fromkeys([*self._root.poses, *of_path, *self._root.mapped.values()])

    @cached_property
    @single_threaded
    def _top(self) -> dict[Variable, Array]:
        return self._sample_root()

    @cached_property
    def _home(self) -> dict[Variable, Clique]:
        return {variable: clique for clique in walk(self._root.children) for variable in clique.frontals}

    @single_threaded
    def _draw_down_to(self, variable: Variable) -> None:
        top, pending = self._top, [self._home[variable]]
        while pending:
            clique = pending[-1]
            if absent := next((v for v in clique.separator if v not in top and v not in self._below), None):
                pending.append(self._home[absent])
                continue
            rng = np.random.Generator(np.random.SFC64([*self._seed, self._root.serials[clique.frontals[0]]]))
            given = {v: top[v] if v in top else self._below[v] for v in clique.separator}
            self._below |= clique.sample(given, self._count, rng)
            pending.pop()
            give_way()

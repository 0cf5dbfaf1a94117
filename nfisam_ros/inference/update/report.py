"""How an update went."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from nfisam_ros.inference.smc.report import MoveRecord, SamplingReport, TemperingRecord
from nfisam_ros.inference.smc.resampling import effective_size
from nfisam_ros.inference.state.root import Root


@dataclass(frozen=True)
class UpdateReport:
    root_poses: int
    root_dimensions: int
    cliques: dict[str, int]
    """How many of each kind the update made."""
    sampling: SamplingReport | None
    """None if no particle was needed."""
    not_gaussian: str
    """Why the root is left as particles. Empty if it is Gaussian, and with the `paper` preset."""

    @classmethod
    def of(
        cls, before: Root, after: Root, records: Sequence[MoveRecord | TemperingRecord] = (), not_gaussian: str = ""
    ) -> "UpdateReport":
        sampling = None
        if records or not after.is_gaussian:
            final_size = float("inf") if after.is_gaussian else effective_size(after.log_weights)
            sampling = SamplingReport.of(records, final_size)
        made = dict(Counter(after.made) - Counter(before.made))
        return cls(len(after.poses), sum(variable.dim for variable in after.particles), made, sampling, not_gaussian)

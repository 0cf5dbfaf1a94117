"""One typed configuration for Python, the command line and ROS parameters."""

from dataclasses import dataclass, field

from nfisam_ros.settings.schema import setting
from nfisam_ros.settings.solver import FlowSettings, SolverSettings


@dataclass(frozen=True)
class Settings:
    preset: str = setting("default", "The fast sampler, or the algorithm as published.", choices=("default", "paper"))
    device: str = setting("auto", "Where flows are trained: auto, cpu, cuda or cuda:N.")
    seed: int = setting(0, "Seed of every random draw.", minimum=0, maximum=2**63 - 1)
    solver: SolverSettings = field(default_factory=SolverSettings)
    flow: FlowSettings = field(default_factory=FlowSettings)

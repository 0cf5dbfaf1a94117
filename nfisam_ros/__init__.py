"""Range-only SLAM that keeps the full posterior."""

from importlib import import_module
from pkgutil import extend_path
from typing import Any

__version__ = "0.1.0"

# The generated `msg` package may lie in another folder, which colcon built.
__path__ = extend_path(__path__, __name__)

# Imported on first use, so that the command line and the messages load without the solver.
_MODULE_OF = {
    "Beacon": "graph.variables",
    "Pose": "graph.variables",
    "Scalar": "graph.variables",
    "Factor": "graph.measurement",
    "Measurement": "graph.measurement",
    "Residual": "graph.measurement",
    "model": "graph.model",
    "Bearing": "graph.bearing",
    "Mixture": "graph.factors",
    "Prior": "graph.factors",
    "RelativePose": "graph.factors",
    "RelativePosition": "graph.factors",
    "NullHypothesis": "graph.ranges",
    "Range": "graph.ranges",
    "Posterior": "inference.posterior",
    "Solver": "inference.solver",
    "Settings": "settings",
    "Tracker": "tracking.tracker",
}
__all__ = list(_MODULE_OF)


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULE_OF[name]}"), name)

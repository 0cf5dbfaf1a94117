"""The real node with a solver that stalls while the file $ROS_HOME/stall exists, and fails once for $ROS_HOME/fail.

Its checks fail while $ROS_HOME/fail_checks exists.
"""

import os
from pathlib import Path

from nfisam_ros.inference.solver import Solver
from nfisam_ros.mapping.integrity.monitor import Monitor
from nfisam_ros.ros.main import main

FOLDER, real_update, real_check = Path(os.environ["ROS_HOME"]), Solver.update, Monitor.check


def update(self, factors):
    if (FOLDER / "fail").exists():
        (FOLDER / "fail").unlink()
        raise RuntimeError("CUDA error: an illegal memory access was encountered")
    if (FOLDER / "stall").exists():
        (FOLDER / "stalled").touch()
    while (FOLDER / "stall").exists():
        sum(range(100_000))  # Holds the GIL, as training does.
    return real_update(self, factors)


def failing_check(self, *arguments):
    if (FOLDER / "fail_checks").exists():
        raise FloatingPointError("no luck")
    return real_check(self, *arguments)


if __name__ == "__main__":
    Solver.update, Monitor.check = update, failing_check
    main()

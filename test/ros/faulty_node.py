"""The real node with a solver that stalls while the file $ROS_HOME/stall exists, and fails once for $ROS_HOME/fail."""

import os
from pathlib import Path

from nfisam_ros.inference.solver import Solver
from nfisam_ros.ros.main import main

FOLDER, real_update = Path(os.environ["ROS_HOME"]), Solver.update


def update(self, factors):
    if (FOLDER / "fail").exists():
        (FOLDER / "fail").unlink()
        raise RuntimeError("CUDA error: an illegal memory access was encountered")
    if (FOLDER / "stall").exists():
        (FOLDER / "stalled").touch()
    while (FOLDER / "stall").exists():
        sum(range(100_000))  # Holds the GIL, as training does.
    return real_update(self, factors)


if __name__ == "__main__":
    Solver.update = update
    main()

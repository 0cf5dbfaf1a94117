import platform
from contextlib import ExitStack
from importlib.util import find_spec
from itertools import count

import pytest

HAS_ROS = find_spec("rclpy") is not None


class NoRos(pytest.File):
    """Stands for a test module that cannot be imported here."""

    def collect(self):
        if (platform.system(), platform.machine()) == ("Linux", "x86_64"):
            pytest.fail("rclpy is missing: run `make setup` and source scripts/env.sh", pytrace=False)
        pytest.skip("no ROS 2 is sourced, and its wheels need Linux on x86_64")


def pytest_pycollect_makemodule(module_path, parent):
    return None if HAS_ROS else NoRos.from_parent(parent, path=module_path)


@pytest.fixture(scope="session")
def ros():
    from rig import loopback_ros

    with loopback_ros():
        yield


@pytest.fixture
def make_rig(ros, tmp_path):
    """Makes rigs whose nodes have not been started, and ends them after the test."""
    from rig import Rig
    from ros_support import PARAMETERS

    with ExitStack() as stack:
        numbers = count()
        yield lambda parameters=None, **options: stack.enter_context(
            Rig(tmp_path / str(next(numbers)), PARAMETERS | (parameters or {}), **options)
        )

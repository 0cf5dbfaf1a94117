"""No reset, loop, disk or second node loses a map."""

import math

import psutil
import pytest
from diagnostic_msgs.msg import DiagnosticStatus
from ros_support import END, between, drive, last_odometry, wait_for_log

from nfisam_ros.mapper import Mapper


@pytest.fixture
def checkpoint(tmp_path):
    return tmp_path / "runs" / "shift.npz"


def limit_files(rig, size):
    """As on a full disk. Permissions would not stop a test that runs as root."""
    psutil.Process(rig.process.pid).rlimit(psutil.RLIMIT_FSIZE, (size, psutil.RLIM_INFINITY))


def test_the_only_copy_of_a_map_outlives_a_reset_and_a_loop_while_nothing_can_be_saved(make_rig, checkpoint):
    rig = make_rig({"node.checkpoint": str(checkpoint), "node.checkpoint_period": 0.2})
    rig.start()
    drive(rig)
    assert rig.call("save").success
    rig.wait_for(lambda: Mapper.load(checkpoint).estimate.stamp > END - 0.01, "the whole run")

    away = checkpoint.parent.rename(checkpoint.parent.with_name("away"))
    checkpoint.parent.touch()
    reply = rig.call("reset")
    assert not reply.success and "Not reset, and the map is kept" in reply.message
    checkpoint.parent.unlink()
    away.rename(checkpoint.parent)

    # There is room for the new run, and none for the old.
    limit_files(rig, checkpoint.stat().st_size - 1000)
    reply = rig.call("reset")
    assert reply.success and "Not saved" in reply.message and "not overwritten until it is safe" in reply.message
    again = between(0, 1)
    drive(rig, [*between(0, 4), *again])
    assert not rig.call("save").success
    rig.wait_for(lambda: rig.statuses["checkpoint"].level == DiagnosticStatus.ERROR, "an error status")
    assert Mapper.load(checkpoint).estimate.stamp == pytest.approx(END)

    limit_files(rig, psutil.RLIM_INFINITY)
    assert rig.call("save").success
    assert rig.stop() == 0
    ends = sorted(Mapper.load(path).update(flush=True).stamp for path in checkpoint.parent.glob("*.npz"))
    assert ends == pytest.approx([last_odometry(each).stamp for each in (again, between(0, 4), between(0, math.inf))])


def test_a_checkpoint_that_cannot_be_written_is_found_at_the_start(make_rig, checkpoint):
    checkpoint.parent.touch()
    rig = make_rig({"node.checkpoint": str(checkpoint)})
    rig.launch()
    assert rig.process.wait(120) == 2
    assert f"cannot write {checkpoint}" in rig.log and "Ready" not in rig.log


def test_a_second_node_on_one_checkpoint_refuses_to_start_and_dated_runs_do_not_pile_up(make_rig, checkpoint):
    first, second = (make_rig({"node.checkpoint": str(checkpoint), "node.kept_runs": 1}) for _ in range(2))
    first.start()
    second.launch()
    assert second.process.wait(120) == 2
    assert "another node is using" in second.log

    for _ in range(4):
        drive(first, between(0, 1))
        assert "Saved to" in first.call("reset").message
    wait_for_log(first, "Deleted")
    assert 1 <= len(list(checkpoint.parent.glob("shift-*.npz"))) <= 2

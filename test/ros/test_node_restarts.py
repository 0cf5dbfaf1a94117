"""Signals, crashes and checkpoints."""

import math
import signal

import pytest
from diagnostic_msgs.msg import DiagnosticStatus
from ros_support import (
    FAULTY_NODE,
    LOG,
    SPEED,
    beacon_errors,
    between,
    drive,
    error,
    last_odometry,
    pose,
    with_odometry_from_zero,
)
from soak import soak

from nfisam_ros.mapper import Mapper


@pytest.fixture
def checkpoint(tmp_path):
    return tmp_path / "runs" / "shift.npz"


@pytest.mark.parametrize("signal_number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_during_an_endless_update_saves_all_input_and_ends_the_node(make_rig, checkpoint, signal_number):
    rig = make_rig({"node.checkpoint": str(checkpoint)})
    rig.start(FAULTY_NODE)
    rig.play(between(0, 3), SPEED)
    rig.latest("nfisam/path")
    (rig.folder / "stall").touch()
    readings = between(3, 8)
    rig.play(readings, SPEED)
    rig.wait_for((rig.folder / "stalled").exists, "the solver to stall")
    rig.wait_for(lambda: rig.stamp("nfisam/pose") > last_odometry(readings).stamp - 0.01, "the last pose")
    assert rig.stop(signal_number) == 0
    assert "Traceback" not in rig.log
    assert Mapper.load(checkpoint).update(flush=True).stamp == pytest.approx(last_odometry(readings).stamp)


def test_a_check_that_fails_is_logged_with_its_traceback(make_rig):
    rig = make_rig({})
    rig.start(FAULTY_NODE)
    (rig.folder / "fail_checks").touch()
    drive(rig, between(0, 3))
    rig.wait_for(lambda: "in failing_check" in rig.log, "the traceback")
    assert rig.log.count("A check of the fit failed") == 1


def test_after_kill_9_the_node_resumes_from_its_timed_checkpoint_though_odometry_restarted(make_rig, checkpoint):
    rig = make_rig({"node.checkpoint": str(checkpoint), "node.checkpoint_period": 0.2})
    rig.start()
    before = between(0, 30)
    drive(rig, before)
    rig.wait_for(checkpoint.exists, "a checkpoint")
    rig.wait_for(lambda: Mapper.load(checkpoint).estimate.stamp > last_odometry(before).stamp - 0.01, "the last one")
    stamps, _ = rig.path()
    rig.stop(signal.SIGKILL)

    rig.start()
    assert rig.path()[0] == pytest.approx(stamps, abs=1e-5)
    drive(rig, with_odometry_from_zero(between(30, math.inf)))
    assert error(rig) < 0.25
    assert max(beacon_errors(rig)) < 0.6
    assert pose(rig)[:2] == pytest.approx(LOG.truth[-1, 1:], abs=1.5)

    # A reset sets the run aside, so that the next start does not bring it back.
    assert rig.call("reset").success
    rig.wait_for(lambda: not checkpoint.exists(), "the checkpoint to be set aside")
    (aside,) = checkpoint.parent.glob("shift-*.npz")
    assert Mapper.load(aside).estimate.stamp == pytest.approx(LOG.odometry[-1].stamp)

    checkpoint.write_text("someone's notes")
    drive(rig, between(0, 1))
    assert not rig.call("save").success
    rig.wait_for(lambda: rig.statuses["checkpoint"].level == DiagnosticStatus.ERROR, "an error status")
    assert rig.stop() == 1
    assert checkpoint.read_text() == "someone's notes"
    (rescued,) = (rig.folder / "nfisam").glob("*.npz")
    assert Mapper.load(rescued).estimate.stamp < LOG.odometry[-1].stamp


def test_a_damaged_checkpoint_is_refused_and_left_alone(make_rig, checkpoint):
    checkpoint.parent.mkdir()
    checkpoint.write_bytes(b"PK\x03\x04 cut short")
    rig = make_rig({"node.checkpoint": str(checkpoint)})
    rig.launch()
    assert rig.process.wait(120) == 2
    assert str(checkpoint) in rig.log
    assert "Traceback" not in rig.log
    assert checkpoint.read_bytes() == b"PK\x03\x04 cut short"


def test_a_short_soak_keeps_its_memory_and_its_error(ros, tmp_path):
    first, second, last = soak(tmp_path, hours=3, hour_seconds=240, kills=2)
    assert last.megabytes < 1.1 * second.megabytes
    assert first.error < 0.5
    assert max(second.error, last.error) < 2 * first.error
    log = (tmp_path / "node.log").read_text()
    assert log.count("Resumed") == 2
    assert "ERROR" not in log

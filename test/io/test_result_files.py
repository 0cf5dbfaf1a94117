import numpy as np
import pytest

from nfisam_ros import Beacon, Pose
from nfisam_ros.errors import InputError
from nfisam_ros.io.results import Association, Run, read_run, run_folder, step_files, write_run, write_step

ACROSS_PI = np.array([[0.0, 2.0, np.pi - 0.1], [2.0, 4.0, 0.1 - np.pi]])


def files(folder):
    return sorted(path.relative_to(folder).as_posix() for path in folder.rglob("*"))


def write(out, steps, poses=("X0",)):
    samples = dict.fromkeys(map(Pose, poses), ACROSS_PI)
    with run_folder(out) as folder:
        for step in range(steps):
            write_step(folder, step, samples)
        write_run(folder, Run(samples, {pose: 10.0 + at for at, pose in enumerate(samples)}))


def test_a_run_reads_back_whatever_its_beacons_are_called(tmp_path):
    names = ["file", "allow_pickle", "L../../x", "L007", "La.npy", "L$中 "]
    samples = {Pose("X0"): ACROSS_PI} | {Beacon(name): np.full((2, 2), at) for at, name in enumerate(names)}
    beliefs = [Association("X0", 2.0, {"L007": 0.25, "file": 0.75})]
    write_run(tmp_path, Run(samples, {Pose("X0"): 1e9 + 0.5}, {"solve_seconds": np.float32(2)}, beliefs))
    run = read_run(tmp_path)
    assert (run.stamps, run.report, run.associations) == ({"X0": 1e9 + 0.5}, {"solve_seconds": 2}, beliefs)
    assert list(map(type, run.samples)) == list(map(type, samples))
    with np.load(tmp_path / "posterior.npz") as saved:
        assert [saved[name][0, 0] for name in names] == list(range(len(names)))


def test_the_trajectory_has_mean_poses_and_a_file_for_each_robot(tmp_path):
    write(tmp_path, 0, ["A0", "B0", "A1"])
    assert np.loadtxt(tmp_path / "trajectory_B.tum") == pytest.approx([11, 1, 3, 0, 0, 0, 1, 0])
    assert list(np.loadtxt(tmp_path / "trajectory.tum")[:, 0]) == [10, 11, 12]


def test_a_run_replaces_the_last_one_and_nothing_else(tmp_path):
    write(tmp_path, 3, ["A0", "B0"])
    (tmp_path / "steps" / "notes.txt").touch()
    (tmp_path / "trajectory_gps.tum").touch()
    write(tmp_path, 1)
    assert [path.name for path in step_files(tmp_path)] == ["0000.npz"]
    kept = "posterior.npz report.json steps steps/0000.npz steps/notes.txt trajectory.tum trajectory_gps.tum"
    assert files(tmp_path) == kept.split()


def test_a_folder_in_the_way_is_refused_before_the_run(tmp_path):
    (tmp_path / "posterior.png").mkdir()
    with pytest.raises(InputError, match="png is a folder"), run_folder(tmp_path):
        pytest.fail("the run began")


def test_an_interrupted_run_leaves_the_last_one(tmp_path):
    write(tmp_path, 2)
    before = files(tmp_path)
    for out in (tmp_path, tmp_path / "new"):
        with pytest.raises(KeyboardInterrupt), run_folder(out) as folder:
            write_step(folder, 7, {})
            raise KeyboardInterrupt
    assert files(tmp_path) == before


@pytest.mark.parametrize("name", ["posterior.npz", "report.json"])
def test_a_damaged_run_is_refused(tmp_path, name):
    write(tmp_path, 0)
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:20])
    with pytest.raises(InputError, match=name):
        read_run(tmp_path)

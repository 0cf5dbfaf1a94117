"""What a run loads, and when: PyTorch, the kernels and the readers that it does not need stay out."""

import importlib
import json
import subprocess
import sys
import threading
from pathlib import Path

import numba
import numpy as np
import pytest

from nfisam_ros import jit, loading
from nfisam_ros.cli.main import main
from nfisam_ros.evaluation.simulator import World
from nfisam_ros.inference.kernels import chart_kernels, compilation
from nfisam_ros.io.graphs import write_graph

ROOT = Path(__file__).parents[1]
SLOW_IMPORTS = {"torch", "nflows", "rosbags", "scipy.stats", "scipy.ndimage", "matplotlib.pyplot"}


def printed_by(program):
    done = subprocess.run([sys.executable, "-c", program], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout.splitlines()[-1])


@pytest.fixture
def solve_small(tmp_path):
    write_graph(World(poses=6).graph(), tmp_path / "g.fg")
    return ["solve", str(tmp_path / "g.fg"), "--out", str(tmp_path / "out")]


def test_a_small_solve_loads_only_what_it_needs(solve_small, tmp_path):
    modules, kernels = printed_by(f"""
import json, sys
from nfisam_ros.cli.main import main
assert main({solve_small!r}) == 0
from nfisam_ros.jit import KERNELS
print(json.dumps([list(sys.modules), [each.function.__name__ for each in KERNELS if each.compiled]]))
""")
    assert not SLOW_IMPORTS & set(modules)
    assert not {"fixed_spline", "trained_spline", "relative_positions"} & set(kernels)
    assert json.loads((tmp_path / "out" / "report.json").read_text())["device"] in ("cpu", "auto")


def test_pytorch_loads_with_the_first_spline_and_its_compiler_never():
    assert printed_by("""
import json, sys, numpy as np
from nfisam_ros.flows.training import Trainer
from nfisam_ros.settings.solver import FlowSettings
rng = np.random.default_rng(0)
trainer, values = Trainer(FlowSettings(max_iterations=1), "auto", rng), rng.normal(size=(5000, 2))
flow = trainer.fit(values, values[:, :0])
flow.log_density(flow.from_noise(values, values[:, :0])), flow.score(values)
affine = "torch" in sys.modules
trainer.fit(np.exp(values), values[:, :0])
print(json.dumps([affine, "torch" in sys.modules, "torch._dynamo" in sys.modules]))
""") == [False, True, False]


def test_a_mapper_gives_its_first_estimate_with_neither_pytorch_nor_a_compiled_kernel():
    assert printed_by("""
import json, sys
from nfisam_ros.evaluation.simulator import WORLDS
from nfisam_ros.jit import KERNELS, use_numpy
from nfisam_ros.mapper import Mapper
use_numpy.set()
log = WORLDS["demo"].log()
estimate = next(Mapper().replay(log.odometry, log.ranges))
print(json.dumps([bool(estimate.beacons), "torch" in sys.modules, any(each.compiled for each in KERNELS)]))
""") == [True, False, False]


def test_the_command_says_once_that_it_compiles_and_not_with_a_warm_cache(solve_small, tmp_path, monkeypatch, capsys):
    compilation.compile_kernels()
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    notices = []
    for _ in range(2):
        for kernel in (chart_kernels.unwrap, chart_kernels.to_world):
            monkeypatch.setattr(kernel, "compiled", None)
        assert main(solve_small) == 0
        notices.append(capsys.readouterr().err.count("Compiling"))
    assert notices == [1, 0]


def test_only_a_cold_cache_takes_another_process_and_numpy_serves_meanwhile(tmp_path, monkeypatch):
    source = "from nfisam_ros.jit import kernel\n@kernel('f8[::1]')\ndef double(x):\n    x[0] *= 2\n"
    (tmp_path / "own_kernel.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(jit, "KERNELS", [])
    monkeypatch.setattr(compilation, "KERNELS", jit.KERNELS)
    double, values, seen = importlib.import_module("own_kernel").double, np.ones(1), []

    def other_process(*_, **__):
        double(values)
        seen.append((values[0], double.compiled, threading.current_thread() is threading.main_thread()))

    monkeypatch.setattr(subprocess, "run", other_process)
    for _ in range(2):
        double.compiled = None
        compilation.compile_in_background().join()
        assert double.compiled and not jit.use_numpy.is_set()
    assert seen == [(2, None, False)]


def test_the_working_clock_stands_still_while_something_loads(monkeypatch):
    now = [100.0]
    monkeypatch.setattr(loading.time, "perf_counter", lambda: now[0])
    monkeypatch.setattr(loading, "_clock", (0.0, None))
    began = loading.working_time()
    with loading.loading():
        now[0] += 7
        assert loading.working_time() == began
    now[0] += 2
    assert loading.working_time() - began == 2


def test_the_version_is_the_same_everywhere(capsys):
    root = Path(__file__).parents[1]
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    version = capsys.readouterr().out.removeprefix("nfisam ").strip()
    assert f"<version>{version}</version>" in (root / "package.xml").read_text()
    assert f"\nversion: {version}\n" in (root / "CITATION.cff").read_text()

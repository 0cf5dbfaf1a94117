"""Compiling all kernels ahead of their use."""

import subprocess
import sys
import threading

# Importing a module registers its kernels.
from nfisam_ros.inference.kernels import chart_kernels, factor_kernels, flow_kernels  # noqa: F401
from nfisam_ros.inference.kernels.jit import KERNELS, use_numpy


def compile_kernels() -> None:
    """Compile every kernel now, or load it from the cache."""
    for each in KERNELS:
        each.compile()


def compile_in_background() -> threading.Thread:
    """Run on NumPy until another process has filled the cache: compiling here would hold the GIL."""

    def fill_cache() -> None:
        program = f"import sys; sys.path[:] = {sys.path!r}; import {__name__} as own; own.compile_kernels()"
        subprocess.run([sys.executable, "-c", program], capture_output=True, check=False)
        compile_kernels()
        use_numpy.clear()

    use_numpy.set()
    thread = threading.Thread(target=fill_cache, name="compile kernels", daemon=True)
    thread.start()
    return thread

"""`--seed-shift N` runs the tests on other random numbers, as another processor's rounding would."""

import numpy as np
import pytest


def pytest_addoption(parser):
    parser.addoption("--seed-shift", type=int, default=0, metavar="N", help="give every seeded stream other numbers")


def pytest_report_header(config):
    return f"seed shift: {config.getoption('seed_shift')}"


def pytest_configure(config):
    """Patch NumPy before collection, so that values made on import are shifted too. A subprocess is not shifted."""
    if not (shift := config.getoption("seed_shift")):
        return

    def shifted(make):
        def seeded(seed=None):
            is_number = isinstance(seed, int | np.integer | list | tuple | np.ndarray)
            return make(np.random.SeedSequence(seed, spawn_key=[shift]) if is_number else seed)

        return seeded

    patch = pytest.MonkeyPatch()
    config.add_cleanup(patch.undo)
    for name in ("default_rng", "SFC64"):
        patch.setattr(np.random, name, shifted(getattr(np.random, name)))

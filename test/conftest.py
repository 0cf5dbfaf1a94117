"""`--seed-shift N` runs the tests on other random numbers, as another processor's rounding would."""

import gc

import numpy as np
import pytest


@pytest.fixture
def particles_at_first(monkeypatch):
    """For tests of particles on runs so plain that they would be Gaussian from their fifth pose on."""
    for module in ("handover", "default_update"):
        monkeypatch.setattr(f"nfisam_ros.inference.update.{module}.FIRST_POSES", 16)


def pytest_addoption(parser):
    parser.addoption("--seed-shift", type=int, default=0, metavar="N", help="give every seeded stream other numbers")


def pytest_report_header(config):
    return f"seed shift: {config.getoption('seed_shift')}"


def pytest_runtest_setup(item):
    if item.config.getoption("seed_shift") and item.get_closest_marker("released_seed"):
        pytest.skip("it pins the numbers that a seed gives")


def pytest_collection_modifyitems(items):
    """The node's tests are few, long and mostly waiting, so they go first, and the short ones fill the end."""
    items.sort(key=lambda item: item.path.parent.name != "ros")


def pytest_sessionfinish():
    """pytest ends with several collections, which take half a minute over all that the compiler has left."""
    gc.freeze()


def pytest_configure(config):
    """Patch NumPy before collection, so that values made on import are shifted too. A subprocess is not shifted."""
    # Each full collection walks all that the compiler has loaded.
    gc.set_threshold(50_000)
    config.addinivalue_line("markers", "released_seed: pins the numbers that a seed gives, so a shift skips it")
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

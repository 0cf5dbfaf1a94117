"""States that an earlier version of the code saved, and those of a later one."""

from dataclasses import dataclass, field, make_dataclass
from pathlib import Path

import numpy as np
import pytest
from solver_support import ODOMETRY, circle, drive, make_solver, pose, run

from nfisam_ros import Beacon, Pose, Prior, RelativePose, Solver
from nfisam_ros.errors import InputError
from nfisam_ros.graph import se2
from nfisam_ros.inference.state import serialization
from nfisam_ros.inference.state.migrations import MIGRATIONS, VERSION, Record
from nfisam_ros.inference.state.serialization import decode, encode


@dataclass
class Marker:
    name: Beacon
    metres: np.ndarray


@dataclass
class Site:
    markers: list[Marker]
    nearest: Marker
    floors: int = 1
    notes: list[str] = field(default_factory=list)


def old(class_name, /, **values):
    """An object of a class as an earlier version declared it."""
    return make_dataclass(class_name, list(values))(**values)


def upgrade(monkeypatch, *migrations):
    monkeypatch.setattr(serialization, "MIGRATIONS", [*MIGRATIONS, *migrations])
    monkeypatch.setattr(serialization, "VERSION", VERSION + len(migrations))


def pegs_become_markers(records):
    for site in (record for record in records if record.kind == "Site"):
        markers = {peg: Record("Marker", peg.fields) for peg in site.fields.pop("pegs")}
        site.fields |= {"markers": list(markers.values()), "nearest": markers[site.fields["nearest"]]}


def centimetres_become_metres(records):
    for marker in (record for record in records if record.kind == "Marker"):
        marker.fields["metres"] = marker.fields.pop("centimetres") / 100


def test_a_missing_field_takes_its_default_and_one_that_has_gone_is_ignored():
    state = encode(old("Site", markers=[], nearest=None, owner="nobody"))
    first, second = decode(state, [Site]), decode(state, [Site])
    assert first == Site([], None, 1, [])
    assert first.notes is not second.notes


def test_a_missing_field_without_a_default_is_damage():
    with pytest.raises(InputError, match=r"damaged.*nearest"):
        decode(encode(old("Site", markers=[])), [Site])


def test_each_version_goes_through_just_the_later_migrations_in_order(monkeypatch):
    peg, marker = (old(kind, name=Beacon("L0"), centimetres=np.array([150, 250])) for kind in ("Peg", "Marker"))
    states = [encode(old("Site", pegs=[peg], nearest=peg))]
    upgrade(monkeypatch, pegs_become_markers)
    states.append(encode(old("Site", markers=[marker], nearest=marker)))
    upgrade(monkeypatch, pegs_become_markers, centimetres_become_metres)
    states.append(encode(decode(states[0], [Site, Marker])))
    assert [state["version"] - VERSION for state in states] == [0, 1, 2]
    for state in states:
        site = decode(state, [Site, Marker])
        assert site.nearest is site.markers[0]
        assert type(site.nearest.name) is Beacon
        assert site.nearest.metres.tolist() == [1.5, 2.5]


def test_a_state_without_a_version_is_the_first(monkeypatch):
    seen = []
    state = encode(Site([], None))
    del state["version"]
    monkeypatch.setattr(serialization, "MIGRATIONS", [lambda records: seen.append(records[0].kind)])
    monkeypatch.setattr(serialization, "VERSION", 2)
    assert decode(state, [Site]) == Site([], None)
    assert seen == ["Site"]


def test_a_solver_comes_through_a_migration_unchanged(monkeypatch):
    solver, seen = Solver(), []
    solver.update([Prior(Pose("X0"), [1, 2, 0], np.eye(3))])
    state = solver.state()
    upgrade(monkeypatch, seen.append)
    restored = Solver.restore(solver.settings, state)
    assert len(seen) == 1
    np.testing.assert_array_equal(restored.posterior.marginal("X0"), solver.posterior.marginal("X0"))


def test_a_first_version_state_with_a_restarted_beacon_goes_on():
    """The first release saved this after 65 poses of the drive, with 200 particles. L3 had been moved at pose 40."""
    beacons = {"L0": (20, 5), "L1": (-8, 14), "L2": (3, -16), "L3": lambda at: (12, 22) if at < 40 else (-25, -20)}
    steps, truth = drive(circle(110), beacons, seed=3)
    with np.load(Path(__file__).with_name("state_v1_restarted.npz")) as state:
        solver = Solver.restore(make_solver().settings, dict(state))

    def check():
        samples = solver.posterior.sample()
        assert [name for name in samples if isinstance(name, Beacon)] == list(beacons)
        assert samples["L3"].mean(0) == pytest.approx([-25, -20], abs=0.6)
        for index in (10, 35, 60):
            assert samples[pose(index)].mean(0)[:2] == pytest.approx(truth[index, :2], abs=0.3)

    check()
    assert run(solver, steps[65:]) == []
    check()
    # This reopens cliques whose ranges are to the beacon's former place.
    loop = RelativePose(pose(10), pose(110), se2.between(truth[10], truth[110]), ODOMETRY)
    assert solver.update([loop]).events == ()
    check()


@pytest.mark.parametrize(("version", "cause"), [(VERSION + 1, "newer nfisam_ros"), (0, "damaged"), ("x", "damaged")])
def test_an_unknown_version_is_refused(version, cause):
    solver = Solver()
    with pytest.raises(InputError, match=cause):
        Solver.restore(solver.settings, solver.state() | {"version": np.array(version)})

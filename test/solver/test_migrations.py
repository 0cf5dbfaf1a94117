"""States that an earlier version of the code saved, and those of a later one."""

from dataclasses import dataclass, field, make_dataclass

import numpy as np
import pytest

from nfisam_ros import Beacon, Pose, Prior, Solver
from nfisam_ros.errors import InputError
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


@pytest.mark.parametrize(("version", "cause"), [(VERSION + 1, "newer nfisam_ros"), (0, "damaged"), ("x", "damaged")])
def test_an_unknown_version_is_refused(version, cause):
    solver = Solver()
    with pytest.raises(InputError, match=cause):
        Solver.restore(solver.settings, solver.state() | {"version": np.array(version)})

"""A tag with no odometry, TDoA, ranges between beacons and fixes, through the library."""

import json
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy.spatial.distance import pdist
from walk import START, Walk

from nfisam_ros import Settings, Tracker
from nfisam_ros.errors import InputError
from nfisam_ros.frontend.geodesy import Origin
from nfisam_ros.frontend.measurements import DifferenceReading, FixReading, GeodeticFixReading, RangeReading
from nfisam_ros.mapper import Mapper
from nfisam_ros.tracking.forgetting import thinned
from nfisam_ros.tracking.readings import Stream
from nfisam_ros.tracking.spline import Knots

WALK = Walk(seconds=36, rate=20, offsets=0.3)


def solved(readings, values=None):
    """In one round, which is the quickest."""
    tracker = Tracker(Settings().with_values(values or {}))
    for reading in readings:
        tracker.add(reading)
    tracker.update(flush=True)
    return tracker


@cache
def self_surveyed():
    return solved(WALK.log("range").readings())


def path_error(walk, estimate, axes=3):
    return np.sqrt(np.square(estimate.track.path[:, :3] - walk.path(estimate.track.stamps))[:, :axes].sum(1).mean())


def distance_errors(walk, survey):
    """Of the distances between beacons, in metres and in their own standard deviations."""
    clouds = np.stack([survey.clouds[each][:, :3] for each in walk.places], 1)
    misses = np.array([pdist(sample) for sample in clouds]) - pdist([*walk.places.values()])
    return np.abs(misses.mean(0)), np.abs(misses.mean(0)) / misses.std(0)


def test_a_walk_surveys_its_beacons_and_the_frame_follows_the_rule():
    survey = self_surveyed().estimate.survey
    metres, sigmas = distance_errors(WALK, survey)
    assert np.median(metres) < 0.5 and sigmas.max() < 4.5
    first, second, *others = survey.state.beacons
    np.testing.assert_allclose([*first[:2], second[1]], 0, atol=1e-9)
    assert second[0] > 0 and max((each[1] for each in others), key=abs) > 0
    assert (survey.state.beacons[:, 2] > 0).all() and "'A0'" in survey.frame


def test_the_map_can_be_mirrored_and_a_checkpoint_takes_up_a_survey(tmp_path):
    self_surveyed().save(path := tmp_path / "run.npz")
    plain, mirrored = self_surveyed(), Tracker.load(path, Settings().with_values({"map.mirror": True}))
    np.testing.assert_allclose(
        mirrored.estimate.track.path[:, :2], plain.estimate.track.path[:, :2] * [1, -1], atol=0.3
    )
    assert mirrored.counts() == plain.counts()
    three = {name: values[:3] for name, values in WALK.survey.items() if name != "beacons.z"}
    assert path_error(WALK, Tracker.load(path, Settings().with_values(three)).estimate, axes=2) < 0.3
    with pytest.raises(InputError, match=r"range\.scale is 0\.5"):
        Tracker.load(path, Settings().with_values({"range.scale": 0.5}))
    with pytest.raises(InputError, match="no odometry"):
        Mapper.load(path)


def test_an_exported_map_places_the_next_walk(tmp_path):
    first, path = self_surveyed(), tmp_path / "map.csv"
    assert first.export_map(path) == 6
    second = solved(WALK.log("range").readings()[:200], {"beacons.file": str(path)}).estimate
    assert np.abs(second.track.path[:, :2] - first.estimate.track.path[: len(second.track.path), :2]).mean() < 0.3


def test_the_live_track_has_a_velocity_and_an_honest_spread():
    tracker, tags = Tracker(Settings().with_values(WALK.survey)), []
    for estimate in tracker.replay(WALK.log("range").readings()):
        tags += [estimate.track.tag] * (estimate.stamp > START + 15)
    stamps = np.array([tag.stamp for tag in tags])
    misses = np.hstack(
        [[t.position for t in tags] - WALK.path(stamps), [t.velocity for t in tags] - WALK.path(stamps, 1)]
    )
    squares = [miss @ np.linalg.solve(tag.covariance, miss) / 6 for miss, tag in zip(misses, tags, strict=True)]
    assert 0.15 < np.mean(squares) < 3 and np.abs(misses[:, :2]).mean() < 0.15 and tags[-1].yaw is None
    assert path_error(WALK, tracker.estimate, axes=2) < 0.15
    tracker.add(RangeReading(tags[-1].stamp + 0.1, "A0", 5.0))
    np.testing.assert_allclose(tracker.tag().position, tags[-1].position + 0.1 * tags[-1].velocity, atol=1e-6)


@pytest.mark.parametrize(
    ("walk", "kind"),
    [(replace(WALK, beacons=8, climb=2.5, rate=40), "tdoa"), (replace(WALK, blocked=0.1, rate=40), "range")],
)
def test_a_surveyed_site_is_tracked_by_tdoa_or_among_walls(walk, kind):
    estimate = solved(walk.log(kind).readings(), walk.survey).estimate
    assert path_error(walk, estimate, axes=2) < 0.3


def test_ranges_between_beacons_give_a_map_before_anything_moves():
    walk = replace(WALK, offsets=0.0)
    estimate = solved(walk.log("beacon_range").readings(), {"beacons.offsets": 0.0, "range.offset": 0.0}).estimate
    metres, sigmas = distance_errors(walk, estimate.survey)
    assert (
        estimate.track.tag is None and not len(estimate.track.path) and np.median(metres) < 0.3 and sigmas.max() < 4.5
    )


def test_fixes_give_the_frame_and_the_robot_goes_on_in_it_when_they_end(tmp_path):
    origin, readings = Origin(45.0, 7.0), WALK.log("range", "odometry", "fix").readings()
    readings = [
        GeodeticFixReading(each.stamp, *origin.to_globe(each.x, each.y, 0.0)[:2])
        if isinstance(each, FixReading)
        else each
        for each in readings
    ]
    tracker = solved(readings, {"map.origin": [45.0, 7.0]})
    estimate, tag = tracker.estimate, tracker.tag()
    assert path_error(WALK, estimate, axes=2) < 0.4
    assert abs(np.angle(np.exp(1j * (tag.yaw - WALK.heading(tag.stamp))))) < 0.2
    assert estimate.survey.calibration["odometry.scale"] == pytest.approx(1 / 1.03, abs=0.025)
    tracker.export_map(tmp_path / "map.csv")
    for feature in json.loads((tmp_path / "map.geojson").read_text())["features"]:
        longitude, latitude, _ = feature["geometry"]["coordinates"]
        true = WALK.places[feature["properties"]["beacon"]]
        # Metres in a degree at 45 N, on WGS 84.
        assert np.hypot((longitude - 7) * 78846.8 - true[0], (latitude - 45) * 111131.8 - true[1]) < 1.5


def test_four_beacons_and_tdoa_alone_stay_wide_and_the_message_says_what_helps():
    survey = solved(replace(WALK, beacons=4, seconds=24).log("tdoa").readings()).estimate.survey
    assert survey.unresolved and "Add a beacon" in survey.troubles[-1]


def test_a_standing_tag_resolves_nothing():
    rng = np.random.default_rng(0)
    readings = [RangeReading(1 + step / 20, f"A{step % 4}", 8 + step % 4 + rng.normal(0, 0.05)) for step in range(100)]
    tracker = solved(readings)
    assert len(tracker.estimate.survey.unresolved) == 4 and "Carry the tag" in tracker.estimate.survey.troubles[-1]


def test_a_moved_beacon_is_named():
    walk = replace(WALK, seconds=66, offsets=0.0)
    moved = [
        replace(each, distance=np.linalg.norm(walk.path(each.stamp) - walk.places["A2"] + [2, 2, 0]))
        if each.beacon_id == "A2" and each.stamp > START + 44
        else each
        for each in walk.log("range").ranges
    ]
    assert list(solved(moved, walk.survey).estimate.survey.suspects) == ["A2"]


def test_bad_readings_are_counted_and_a_clock_that_goes_back_keeps_the_map():
    readings, stamp = WALK.log("range").readings()[:200], START + 5
    bad = [
        *(RangeReading(stamp, "A0", np.nan), RangeReading(np.inf, "A0", 3.0), RangeReading(stamp, "", 3.0)),
        *(RangeReading(4e9, "A0", 3.0), RangeReading(stamp, "garbled", 3.0), DifferenceReading(stamp, "A0", "A0", 1.0)),
        *(FixReading(stamp, np.nan, 0.0), GeodeticFixReading(stamp, 0.0, 0.0)),
    ]
    tracker = solved(
        [*readings[:100], *bad, *readings[100:], *(replace(r, stamp=r.stamp - 50) for r in readings)], WALK.survey
    )
    counts, causes = tracker.counts(), ("range_without_id", "stamp_apart", "range_stray", "tdoa_invalid")
    assert counts.dropped == dict.fromkeys(causes, 1) | {"range_invalid": 2, "fix_invalid": 2}
    assert counts.ranges_used == 400 and any("went back" in each for each in tracker.drain_warnings())
    assert np.linalg.norm((tracker.tag().position - WALK.path(tracker.tag().stamp + 50))[:2]) < 1.0


def test_a_long_stand_is_forgotten_before_the_walk():
    tracker = self_surveyed()
    (submap,), held = tracker.estimate.submaps, tracker.estimate.held
    rows, state = held.streams[""].rows, submap.states[0]
    standing = np.tile(rows[-6:], 500)
    standing["stamp"] = rows["stamp"][-1] + 0.2 * np.arange(1, len(standing) + 1)
    held = held.with_fresh(held.ids, {"": Stream(standing)})
    stamps = held.streams[""].rows["stamp"]
    knots = Knots.covering(stamps, np.zeros(len(stamps), int), state.knots.spacings)
    kept = thinned(held, submap.scope, state.on(knots)).streams[""].rows
    assert len(kept) < len(rows) + 20 * 50 and np.isin(rows["stamp"], kept["stamp"]).all()
    assert kept["stamp"][-1] == standing["stamp"][-1]

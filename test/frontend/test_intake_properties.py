"""What holds for any stream of readings, however broken."""

from dataclasses import replace

import numpy as np
from frontend_support import START, feed, feed_in_order, intake, odometry, ranges
from hypothesis import given, settings
from hypothesis import strategies as st

from nfisam_ros.frontend.chain import Chain, FactorBuilder
from nfisam_ros.frontend.measurements import OdometryReading, RangeReading
from nfisam_ros.graph import se2
from nfisam_ros.graph.factors import Prior, RelativePose

seeded = settings(max_examples=60, derandomize=True, deadline=None, database=None)
number = st.one_of(st.floats(-30, 30), st.floats())
stamp = st.one_of(st.floats(START - 5, START + 15), st.just(0.0), st.floats())
arrival = st.one_of(st.none(), stamp)
beacon_id = st.one_of(st.sampled_from(["", "a", "b"]), st.text(max_size=3))
any_reading = st.one_of(
    st.builds(
        OdometryReading,
        stamp,
        st.tuples(number, number, number).map(np.array),
        st.one_of(st.none(), number.map(lambda value: np.full((3, 3), value))),
        arrival,
    ),
    st.builds(RangeReading, stamp, beacon_id, number, number, st.lists(beacon_id, max_size=3).map(tuple), arrival),
)
CLEAN = sorted([*odometry(5), *ranges(5)], key=lambda each: each.stamp)


def factors_of(front):
    front.flush()
    builder = FactorBuilder(Chain(), front.settings, {})
    builder.add(front.backlog)
    return builder


@settings(seeded, max_examples=150)
@given(st.lists(st.tuples(st.integers(0, len(CLEAN)), any_reading), max_size=25), st.booleans())
def test_any_input_gives_one_valid_chain_and_every_range_is_accounted_for(intrusions, use_twist):
    readings = list(CLEAN)
    for index, reading in intrusions:
        readings.insert(index, reading)
    front = feed_in_order(intake({"odometry.use_twist_covariance": use_twist}), readings)
    builder, counts = factors_of(front), front.report.counts
    dropped = sum(count for cause, count in counts.dropped.items() if cause.startswith("range_"))
    assert counts.ranges == len(builder.ranges) + dropped + len(front.selection.probation.observations)
    links = [(each.first, each.second) for each in builder.factors if isinstance(each, RelativePose)]
    assert links == [(f"X{index}", f"X{index + 1}") for index in range(builder.chain.length - 1)]
    assert sum(isinstance(each, Prior) for each in builder.factors) == 1


@seeded
@given(st.floats(-5e6, 5e6), st.floats(-5e6, 5e6), st.floats(-3, 3), st.floats(0, 2e9))
def test_factors_do_not_depend_on_odometry_s_frame_or_epoch(x, y, yaw, epoch):
    def moved(reading):
        pose = {"pose": se2.compose(np.array([x, y, yaw]), reading.pose)} if hasattr(reading, "pose") else {}
        return replace(reading, stamp=reading.stamp + epoch, **pose)

    plain, other = (factors_of(feed(intake(), readings)) for readings in (CLEAN, map(moved, CLEAN)))
    for first, second in zip(plain.factors[1:], other.factors[1:], strict=True):
        assert first.variables == second.variables
        for name in ("measured", "covariance") if isinstance(first, RelativePose) else ("sensor_offset", "sigma"):
            np.testing.assert_allclose(getattr(first, name), getattr(second, name), atol=1e-5)


@seeded
@given(st.floats(-2, 2))
def test_a_steady_delay_of_the_ranges_does_not_move_their_tags(delay):
    readings = sorted(CLEAN, key=lambda each: each.stamp + delay * isinstance(each, RangeReading))
    values = {"keyframe.distance": 1.05}
    plain, late = (factors_of(feed_in_order(intake(values), each)).ranges for each in (CLEAN, readings))
    assert [(used.stamp, used.factor.observer) for used in plain] == [(u.stamp, u.factor.observer) for u in late]
    np.testing.assert_allclose([u.factor.sensor_offset for u in plain], [u.factor.sensor_offset for u in late])

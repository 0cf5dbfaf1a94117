from dataclasses import replace

import numpy as np
import pytest

from nfisam_ros.errors import InputError
from nfisam_ros.evaluation.calibration import calibrate
from nfisam_ros.evaluation.plaza import plaza_log
from nfisam_ros.evaluation.simulator import World

WORLD = World(step=5, margin=5, ambiguous=0, range_sigma=0.3, range_rate=40)


def misread(log, reading_of):
    return replace(log, ranges=[replace(reading, distance=reading_of(reading.distance)) for reading in log.ranges])


@pytest.mark.parametrize(
    ("scale", "offset", "only"), [(0.9, -0.5, None), (0.001, 0.2, None), (1.1, 0, "scale"), (1, 0.7, "offset")]
)
def test_scale_offset_and_sigma_are_found_among_outliers(scale, offset, only):
    fit = calibrate(misread(replace(WORLD, outliers=0.15).log(), lambda metres: (metres - offset) / scale), only)
    assert fit.scale == pytest.approx(scale, rel=0.005)
    assert fit.offset == pytest.approx(offset, abs=0.07)
    assert fit.sigma == pytest.approx(0.3, rel=0.1)
    assert fit.outliers / fit.ranges == pytest.approx(0.15, abs=0.03)


def test_heights_are_not_taken_for_an_offset():
    log = misread(replace(WORLD, range_sigma=0.01).log(), lambda metres: np.hypot(metres, 3))
    assert abs(calibrate(log).offset) > 0.5
    assert abs(calibrate(log, heights=dict.fromkeys(log.beacons, 3.0)).offset) < 0.01


def test_plaza_reads_seven_percent_long():
    pytest.importorskip("gtsam")
    assert 1 / calibrate(plaza_log(2)).scale == pytest.approx(1.07, abs=0.005)


def test_what_cannot_be_calibrated_is_refused_with_its_cause():
    log = WORLD.log()
    with pytest.raises(InputError, match=r"truth\.csv"):
        calibrate(replace(log, truth=None))
    with pytest.raises(InputError, match="0 of those lie within the time"):
        calibrate(replace(log, truth=log.truth + np.array([1e6, 0, 0])))
    with pytest.raises(InputError, match="vary too little"):
        calibrate(replace(WORLD, beacons=1, step=0.01, speed=0.01).log())

"""The readings that thinning passes over are folded into the next one that it uses."""

from dataclasses import replace

import numpy as np
import pytest
from frontend_support import BEACONS, START, feed, intake, odometry, ranges

SECONDS, RATE, NOISE = 100, 30.0, 0.05


def errors(front):
    """Of each used range, against the distance from the mean of the tag's places. Odometry is exact."""
    placed = [each for each in front.backlog.ranges if each.at.stamp > START + 5]
    spans = [np.linalg.norm(each.at.pose[:2] + each.shift[:2] - BEACONS[each.beacon_ids[0]]) for each in placed]
    return np.array([each.distance for each in placed]) - spans, np.array([each.count for each in placed])


def test_an_average_is_unbiased_and_as_sharp_as_its_count_says():
    front = feed(intake({"range.spacing": 2.0}), odometry(SECONDS), ranges(SECONDS, rate=RATE))
    misses, counts = errors(front)
    white = misses * np.sqrt(counts) / NOISE
    assert np.median(counts) >= 18
    assert abs(white.mean()) < 3 / np.sqrt(len(white))
    assert white.std() == pytest.approx(1, abs=0.2)
    assert np.sqrt(front.selection.averaging.white_variance) == pytest.approx(NOISE, rel=0.1)


def test_wild_readings_stay_out_of_the_averages():
    readings = ranges(SECONDS, rate=RATE)
    readings[150::47] = [replace(each, distance=each.distance + 2) for each in readings[150::47]]
    misses, counts = errors(feed(intake({"range.spacing": 2.0}), odometry(SECONDS), readings))
    assert np.median(counts) > 5
    assert np.abs(misses[counts > 1]).max() < 3 * NOISE

"""The incremental solver and its posterior."""

MAX_BEACONS = 1000

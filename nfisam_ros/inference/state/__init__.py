"""What the solver holds: the root, charts, messages and the states of beacons."""

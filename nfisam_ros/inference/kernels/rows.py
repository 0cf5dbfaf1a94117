"""The rows that every array of particles begins with."""

# Two poses precede the variables: the world's origin, always zero, and scratch space for a chart's frame.
ORIGIN_ROW, FRAME_ROW, FIRST_ROW = 0, 3, 6

"""A tag with no odometry, or with other readings than ranges: its path is a spline, fitted together with the map.

The Bayes tree needs odometry to carry the path while each beacon is still a ring. Without that, no part of the map
can be found before the rest, so this smoother searches for all of it at once, and keeps every solution that fits.
"""

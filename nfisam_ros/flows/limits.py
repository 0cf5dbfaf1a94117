"""The limits that the PyTorch splines and the fused ones share. Trained weights depend on them."""

BOUND = 5.0
"""A trained spline is the identity outside [-BOUND, BOUND]."""
SMALLEST = 1e-3
"""The least share of a bin and the least slope of a knot, as in nflows. They keep a spline invertible."""
LOG_SCALE_LIMITS = -7, 3
"""A conditioner may narrow a whitened column a thousand times and widen it twenty, so training cannot overflow."""

"""Sequential Monte Carlo on the root: tempering, resampling and moves."""

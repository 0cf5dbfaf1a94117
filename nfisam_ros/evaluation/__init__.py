"""Simulated and public data, reference solvers, scores and pictures."""

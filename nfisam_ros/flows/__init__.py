"""Triangular normalizing flows."""

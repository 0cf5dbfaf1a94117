"""Integrity monitoring: checking every reading against the estimate, naming what is at fault, and choosing a repair."""

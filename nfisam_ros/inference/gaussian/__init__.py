"""Least squares on a root that is one estimate, and the search for the places of an open beacon."""

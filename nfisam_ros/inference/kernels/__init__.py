"""Compiled loops over particles, and the threads that run them."""

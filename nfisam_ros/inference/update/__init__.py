"""The updates, the order in which factors enter them, and recovery from misfits."""

"""The incremental solver and its posterior."""

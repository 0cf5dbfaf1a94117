"""Readers and writers of graphs, logs, bags, results and checkpoints."""

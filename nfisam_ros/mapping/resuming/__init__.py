"""Going on from a checkpoint under today's parameters: each difference is applied, or refused by name."""

"""When variables leave the root, and the cliques that they leave in."""

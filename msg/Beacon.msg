string id
bool resolved       # One compact cloud, no longer a ring or a mirror pair.
BeaconMode[] modes  # Heaviest first.

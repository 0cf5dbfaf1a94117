# One range from the robot's tag to a beacon.

std_msgs/Header header  # When it was measured. A stamp of 0 means on arrival.
string beacon_id        # Empty if unknown.
string[] candidate_ids  # With an unknown id, the beacons it may be from. Empty for all.
float64 range           # Metres, before range.scale and range.offset.
float64 sigma           # Standard deviation in metres. 0 for the parameter range.sigma.

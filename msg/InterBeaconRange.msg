# One range between two beacons.

std_msgs/Header header
string beacon_id
string other_id
float64 range  # Metres, before range.scale and range.offset.
float64 sigma  # Standard deviation in metres. 0 to learn it.

# A time difference of arrival at the robot's tag, in metres.

std_msgs/Header header  # When it was measured. A stamp of 0 means on arrival.
string beacon_id
string reference_id
float64 difference      # The distance to the beacon less that to the reference, before range.scale.
float64 sigma           # Standard deviation in metres. 0 to learn it.

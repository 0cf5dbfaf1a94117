std_msgs/Header header
Beacon[] beacons

# What another node needs to localise in this one's map.

std_msgs/Header header
MappedBeacon[] beacons

std_msgs/Header header
Association[] associations

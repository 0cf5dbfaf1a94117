"""The layer between the solver and ROS: readings in, a checked map out."""

"""The ROS 2 node: a thin shell around `Mapper`. No other part of the package imports ROS."""

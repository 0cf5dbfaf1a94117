# Marvelmind (marvelmind_ros2), with raw distance data switched on in its dashboard.
/**:
  ros__parameters:
    input:
      message_type: marvelmind_ros2_msgs/msg/BeaconDistance
      topics: [beacon_raw_distance]
      range_field: distance_m
      id_field: address_beacon
      # With several hedgehogs, name this robot's.
      # filter_field: address_hedge
      # filter_value: "5"

# Two-way ranging through uwb_ros2 (uwb_msgs), where the robot's tag starts each exchange.
/**:
  ros__parameters:
    input:
      message_type: uwb_msgs/msg/RangeStamped
      topics: [uwb/range]
      range_field: range
      id_field: to_id
      variance_field: covariance
      # With several tags on the topic, name this robot's.
      # filter_field: from_id
      # filter_value: "1"

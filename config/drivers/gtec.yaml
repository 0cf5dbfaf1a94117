# GTEC's UWB readers and Gazebo plugin (gtec_msgs).
/**:
  ros__parameters:
    input:
      message_type: gtec_msgs/msg/Ranging
      topics: [gtec/toa/ranging]
      range_field: range
      metres_per_unit: 0.001
      id_field: anchor_id
      # With several tags, name this robot's.
      # filter_field: tag_id
      # filter_value: "0"

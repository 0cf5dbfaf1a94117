# MRPT's range-only observations (mrpt_msgs).
/**:
  ros__parameters:
    input:
      message_type: mrpt_msgs/msg/ObservationRangeBeacon
      topics: [beacon]
      range_field: "sensed_data[].range"
      id_field: "sensed_data[].id"
      unknown_ids: ["-1"]
      sigma_field: sensor_std_range
      tag_place_field: sensor_pose_on_robot.position  # As in MRPT, a transform to the header's frame wins.

# sensor_msgs/Range with a topic for each pair of nodes, as in TIERS' uwb-cooperative-mrs-localization.
# This is its robot turtle01, which carries node 7. Node 3 rides on another robot, so it is left out.
/**:
  ros__parameters:
    input:
      message_type: sensor_msgs/msg/Range
      odometry_topic: /cali/turtle01/odom
      topics:
        - /uwb/tof/n_1/n_7/distance
        - /uwb/tof/n_2/n_7/distance
        - /uwb/tof/n_4/n_7/distance
        - /uwb/tof/n_6/n_7/distance
        - /uwb/tof/n_7/n_5/distance
        - /uwb/tof/n_7/n_8/distance
      range_field: range
      id_source: topic
      id_patterns: ["n_{id}/n_7", "n_7/n_{id}"]

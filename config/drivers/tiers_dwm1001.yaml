# Decawave DWM1001 through TIERS' ros-dwm1001-uwb-localization: a std_msgs/Float64 topic for each anchor.
# The driver names its topics by slot (AN0, AN1, ...), and the slots shift when an anchor drops out. The ids are then
# wrong, so use this only where the tag hears the same anchors throughout. dwm1001_ros.yaml has true ids.
/**:
  ros__parameters:
    input:
      message_type: std_msgs/msg/Float64
      # The node needs the topics named here. In a bag, all that fit id_patterns are found without.
      # topics: ["/dwm1001/tag/robot/to/anchor/*/distance"]
      range_field: data
      id_source: topic
      id_patterns: ["anchor/{id}/distance"]

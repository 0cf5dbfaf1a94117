# Nooploop LinkTrack (nlink_parser), protocol Node_Frame2.
/**:
  ros__parameters:
    input:
      message_type: nlink_parser/msg/LinktrackNodeframe2
      topics: [nlink_linktrack_nodeframe2]
      range_field: "nodes[].dis"
      id_field: "nodes[].id"
      # If other tags show up as beacons, keep only the anchors, whose role is 1.
      # filter_field: "nodes[].role"
      # filter_value: "1"

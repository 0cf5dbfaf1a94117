# Nooploop LinkTrack (nlink_parser), protocol Node_Frame5.
/**:
  ros__parameters:
    input:
      message_type: nlink_parser/msg/LinktrackNodeframe5
      topics: [nlink_linktrack_nodeframe5]
      range_field: "nodes[].dis"
      id_field: "nodes[].id"
      # If other tags show up as beacons, keep only the anchors, whose role is 1.
      # filter_field: "nodes[].role"
      # filter_value: "1"

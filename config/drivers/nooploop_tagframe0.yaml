# Nooploop LinkTrack (nlink_parser), protocol Tag_Frame0. Absent anchors read 0, which is dropped.
/**:
  ros__parameters:
    input:
      message_type: nlink_parser/msg/LinktrackTagframe0
      topics: [nlink_linktrack_tagframe0]
      range_field: "dis_arr[]"
      id_source: index

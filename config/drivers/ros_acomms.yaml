# WHOI Micromodem through ros_acomms. Ids -1 to -4 are transponders A to D. A negative range is dropped.
/**:
  ros__parameters:
    input:
      message_type: ros_acomms_msgs/msg/AcousticRange
      topics: [acoustic_range]
      range_field: range_m
      id_field: src

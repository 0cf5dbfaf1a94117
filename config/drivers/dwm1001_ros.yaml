# Decawave DWM1001 through dwm1001_ros, which publishes on ID_<the last four characters of the tag's label>/distances.
/**:
  ros__parameters:
    input:
      message_type: dwm1001_ros_interfaces/msg/UWBMeas
      # Every tag is heard, and is named by those characters. If other robots' tags are there too, name your own.
      topics: ["ID_*/distances"]  # Put the driver's prefix before it, if it has one.
      range_field: "measurements[].dist"
      id_field: "measurements[].id"

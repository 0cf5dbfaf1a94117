# A Crazyflie's Loco deck in TDoA mode, as cf_msgs/Tdoa of utiasDSL/util-uwb-dataset has it.
# Its data is the distance to idB less that to idA, in metres. The paths below find those names too.
/**:
  ros__parameters:
    input:
      message_type: cf_msgs/msg/Tdoa
      topics: [tdoa_data]
      range_field: data
      id_field: id_b
      reference_field: id_a
      use_odometry: false

# The settings that most robots need, at their defaults. docs/ros.md lists all of them.
# `auto` means that the value is learned along with the map. A number in its place holds as given.
# `nfisam solve --config` reads this file too. For a driver's own message, start from a file in drivers/.
/**:
  ros__parameters:
    device: auto                  # Where flows are trained: auto, cpu, cuda or cuda:N.

    range:
      sigma: auto                 # Metres, where the message gives none.
      scale: 1.0                  # Distance = scale * reading + offset.
      offset: auto
      estimate_scale: false       # Infer the scale along with the map. /diagnostics shows the result.
      outlier_probability: auto   # Share of readings that are blocked, reflected or wild.

    odometry:
      translation_noise: auto     # Metres per square root of a metre travelled.
      rotation_noise: auto        # Radians per square root of (metres travelled + radians turned).
      use_twist_covariance: false # Take the noise from the messages instead.

    sensor:                       # The tag, in metres: forwards, left, up. As they are, they ask /tf_static.
      x: auto
      y: auto
      z: 0.0

    beacons:                      # Leave all this empty to map beacons that are unknown.
      ids: []                     # For example [A, B, C], with the surveyed ones first.
      x: []                       # Surveyed positions, for the first ids.
      y: []
      z: []                       # Heights: one for all, or one for each id. Empty learns them.
      file: ""                    # Or the *.beacons.csv that an earlier run saved.

    start:
      pose: []                    # x, y and yaw. Among surveyed beacons, empty means unknown.

    node:
      map_frame: map
      publish_tf: true            # From the map to the frame of the odometry.
      wait_for_pose: false        # Hold that back while the robot's place or heading is unknown, as Nav2 needs.
      checkpoint: ""              # Name a file, and the node resumes from it after a crash or a restart.
      checkpoint_period: 30.0     # Seconds.

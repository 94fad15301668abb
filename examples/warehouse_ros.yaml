neuraldensity:
  ros__parameters:
    frame: map
    state: {topic: odom, type: nav_msgs/Odometry}
    desired: {topic: cmd_vel_raw, type: geometry_msgs/Twist}
    command: {topic: cmd_vel, type: geometry_msgs/TwistStamped}
    map: {topic: map}
    people: {topic: people}

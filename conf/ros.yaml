defaults:
  - ros_schema
  - common
  - problem: custom
  - _self_

hydra:
  help:
    header: |
      Serve a run as a ROS 2 node. params= is a ROS parameter file, and anything from --ros-args on goes to ROS.

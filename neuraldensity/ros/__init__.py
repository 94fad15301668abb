"""A run as a ROS 2 node. Only node.py imports rclpy, which comes from the user's own ROS."""

"""The ROS 2 node: a client of the service. It uses the rclpy of the user's ROS, and no extra."""

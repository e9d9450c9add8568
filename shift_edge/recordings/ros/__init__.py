"""ROS messages and tf, for bags and for a live node. They need only NumPy."""

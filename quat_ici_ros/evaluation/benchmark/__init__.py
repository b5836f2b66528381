"""What `quat-ici benchmark` measures without ROS. The peers are imported only by the modules named after them."""

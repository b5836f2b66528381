"""The estimator: numpy and scipy only, no files and no ROS."""

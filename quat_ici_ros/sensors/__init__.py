"""From raw readings to what a filter takes: camera models, rays and IMU steps."""

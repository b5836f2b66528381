"""The small fits behind a diagnosis: the cameras against each other, then the IMU against them."""

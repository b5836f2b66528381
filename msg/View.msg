# One image's detections as rays in the world, so that a receiver needs no calibration of the sender.

# The image's time on the shared clock.
builtin_interfaces/Time stamp

# The camera's optical centre in the world at that time, in metres.
float64[3] origin

# The variance of the camera's clock offset, in s^2.
float32 clock_variance

# The covariance of the camera's position and of its rotation about the world's axes: the 21 entries
# of the lower triangle, row by row. Empty if the pose is taken as exact.
float32[] pose_covariance

Ray[] rays

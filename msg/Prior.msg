# What a camera tells its neighbours once per epoch: its belief at the epoch's start, and what it saw since.
# The belief holds only detections stamped before that start, so a receiver counts nothing twice.

# stamp: the epoch's start, a multiple of the period on the shared clock.
# frame_id: the world frame.
std_msgs/Header header

# The sender's name in the network file.
string camera

# A hash of what cameras must agree on: world frame, period, target, motion model and keypoints.
uint64 fingerprint

# Position (3), Hamilton quaternion xyzw from body to world (4), velocity in the world (3), and then
# gyroscope and accelerometer biases (6), or the angular rate in the world (3), where they are estimated.
# Empty while the sender is not tracking.
float64[] mean

# The lower Cholesky factor L of the error's covariance L L^T, row by row: L00, L10, L11, L20, ...
# Rounding a factor cannot make the covariance indefinite. Its diagonal must be positive.
# The error is position, rotation about the world's axes (if tracked), velocity, then the rest of the mean.
# Empty while the sender is not tracking.
float32[] covariance_factor

# False while one keypoint has not yet revealed the rotation about the vertical.
bool heading_known

# About how many cameras' recent rays the belief explains. It decides between beliefs that disagree.
float32 support

# When that was counted, at any camera.
builtin_interfaces/Time support_counted

# When a detection, at any camera, last went into the belief.
builtin_interfaces/Time last_seen

# What calibration error adds to the variance of the position, per axis, in m^2.
float32 calibration_variance

# The sender's own images: this epoch's, and any that reached it late. Each is sent once.
View[] views

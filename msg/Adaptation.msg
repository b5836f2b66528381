# What a camera has learnt of the motion and of the set-up. It holds for that camera's priors from its stamp on.
# It is sent when it changes, and repeated against loss. A camera of which none is heard has the defaults.

# stamp: that of the prior that it is sent with.
# frame_id: the world frame.
std_msgs/Header header

# As in Prior.
string camera
uint64 fingerprint

# Factors on the variances of the motion model's noise, at least 1.
float64 translation_noise 1.0
float64 rotation_noise 1.0

# Seconds by which all cameras' stamps are later than the IMU's. A sigma of 0 means that it was not measured.
float64 delay
float64 delay_sigma

# The target's true size over the network file's.
float64 scale 1.0
float64 scale_sigma

# When the delay or the scale was last fitted, at any camera. The newest fit holds.
builtin_interfaces/Time fitted

# When the use of the IMU was last decided, at any camera. The newest decision holds.
builtin_interfaces/Time imu_decided

# False while the cameras track alone.
bool imu_used true

# The vehicle's pose has stepped, by more than its motion and its covariance explain. It is sent before that pose.

# The stamp and the frame of the first pose after the step.
std_msgs/Header header

# Of the jumps since the node began, this one included.
uint32 count

# How far that pose is from where the one before it led: in metres, and as a rotation vector about the world's axes.
float64[3] shift
float64[3] turn

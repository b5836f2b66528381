# The target's keypoints as one camera saw them in one image.
# Publish one message per image. An empty one says that the detector is alive and saw nothing.

# stamp: the middle of the exposure, on the camera's clock. The estimator adds the camera's time_offset.
# frame_id: the camera's optical frame. The estimator does not read it.
std_msgs/Header header

# The three arrays have one entry per detection.
# Ids from `target.keypoints` in the network file.
int32[] keypoints

# Pixels: u to the right, v down, (0, 0) at the centre of the top left pixel, as in OpenCV.
# They are of the raw, distorted image, unless the network file says that they are rectified.
float64[] u
float64[] v

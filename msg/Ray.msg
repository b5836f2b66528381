# The line of sight from a camera to one keypoint, with the lens removed.

# An id from `target.keypoints` in the network file.
int32 keypoint

# A unit vector in the world.
float32[3] direction

# Its covariance from pixel noise: xx, xy, xz, yy, yz, zz. It has no extent along the direction.
float32[6] covariance

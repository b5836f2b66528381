# Two cameras on walls, and four on rovers that have only their wheels. Their odometry drifts, and the
# network keeps them localised through the target. `quat-ici sim` ends with their errors, with and without.
version: 1
world_frame: map
fusion:
  rate_hz: 20
  rule: ici
target:
  name: drone
  motion: imu
  imu:
    gyroscope_noise_density: 0.001
    accelerometer_noise_density: 0.02
    gyroscope_random_walk: 0.0001
    accelerometer_random_walk: 0.005
  keypoints:  # in the target's frame, metres
    0: [0.16, 0.16, 0.0]
    1: [0.16, -0.16, 0.03]
    2: [-0.2, 0.0, 0.0]
    3: [0.0, 0.0, 0.14]
cameras:
  wall0:
    calibration: lenses/wide.yaml
    position: [2.9, 1.9, 2.8]
    orientation_xyzw: [-0.390724, -0.723106, 0.501129, 0.27078]
    pixel_sigma: 1.0
    range: 5.0
  wall1:
    calibration: lenses/wide.yaml
    position: [-2.9, -1.9, 2.8]
    orientation_xyzw: [-0.723106, 0.390724, -0.27078, 0.501129]
    pixel_sigma: 1.0
    range: 5.0
  # The drifts are per root second. With `odom_frame`, each publishes the transform from map to that frame.
  rover0:
    calibration: lenses/standard.yaml
    robot: {topic: rover0/odom, position_drift: 0.01, heading_drift_deg: 0.2, odom_frame: rover0/odom}
    position: [0.1, 0.05, 0.4]
    orientation_xyzw: [-0.572602, 0.0, 0.0, 0.819834]
    pixel_sigma: 1.0
    range: 5.0
  rover1:
    calibration: lenses/fisheye.yaml
    robot: {topic: rover1/odom, position_drift: 0.01, heading_drift_deg: 0.2, odom_frame: rover1/odom}
    position: [0.1, 0.05, 0.4]
    orientation_xyzw: [-0.572602, 0.0, 0.0, 0.819834]
    pixel_sigma: 1.0
    range: 5.0
  rover2:
    calibration: lenses/standard.yaml
    robot: {topic: rover2/odom, position_drift: 0.01, heading_drift_deg: 0.2, odom_frame: rover2/odom}
    position: [0.1, 0.05, 0.4]
    orientation_xyzw: [-0.572602, 0.0, 0.0, 0.819834]
    pixel_sigma: 1.0
    range: 5.0
  rover3:
    calibration: lenses/fisheye.yaml
    robot: {topic: rover3/odom, position_drift: 0.01, heading_drift_deg: 0.2, odom_frame: rover3/odom}
    position: [0.1, 0.05, 0.4]
    orientation_xyzw: [-0.572602, 0.0, 0.0, 0.819834]
    pixel_sigma: 1.0
    range: 5.0

# Every key of version 1. Later releases must keep reading this folder: add to the tests, never edit these files.
version: 1
world_frame: lab
fusion: {rate_hz: 25, rule: ci, history: 0.5, lost_after: 2, gate_sigmas: 5, adaptive: false}
target:
  name: quad
  motion: imu
  imu_topic: /flight_controller/imu
  gravity: 9.8
  acceleration_noise_density: 1.5
  angular_acceleration_noise_density: 3
  imu:
    gyroscope_noise_density: 1e-3
    accelerometer_noise_density: 0.02
    gyroscope_random_walk: 1e-4
    accelerometer_random_walk: 0.01
    gyroscope_bias_sigma: 0.02
    accelerometer_bias_sigma: 0.2
    alignment_sigma_deg: 0.5
  keypoints:
    0: [0.1, 0.0, 0.02]
  tags:
    3: {size: 0.2, position: [0, 0, 0.05]}
    4: {size: 0.1, orientation_rpy_deg: [90, 0, 0], keypoints: [10, 11, 12, 13]}
neighbours: {nearest: 1}
x-usual: &usual
  calibration: lenses/pair.yaml
  pixel_sigma: 1.5
cameras:
  west:
    <<: *usual
    calibration_camera: cam0
    position: [-3, 0, 2]
    orientation_xyzw: [-0.5, 0.5, -0.5, 0.5]
    surveyed: true
    range: 8
    detections: {type: apriltag, topic: west/tags, pixels: rectified}
  east:
    <<: *usual
    calibration_camera: cam1
    position: [3, 0, 2]
    orientation_rpy_deg: [-90, 0, 90]
    time_offset: -0.004
    position_sigma: 0.01
    orientation_sigma_deg: 0.1
    time_offset_sigma: 0.001
    detections: {type: detection2d, keypoint: 0, class_id: drone, pixels: raw}
  rover:
    calibration: lenses/pair.yaml
    calibration_camera: cam0
    position: [0.1, 0, 0.3]
    orientation_rpy_deg: [-70, 0, -90]
    robot: {topic: rover/pose, type: pose_with_covariance}
    neighbours: [west]
  spare:
    camera_info_topic: spare/camera_info
    position: [0.5, -3, 2]
    orientation_rpy_deg: [-90, 0, 0]
    neighbours: all

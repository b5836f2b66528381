# Four drones under the cameras of network.yaml, whose detectors report bright spots with no labels.
# Two are known by the shape of their markers. The other two are alike, with one light each, and are known by their IMUs.
version: 1
world_frame: map
fusion:
  rate_hz: 20
  rule: ici
x-imu: &imu
  gyroscope_noise_density: 0.001
  accelerometer_noise_density: 0.02
  gyroscope_random_walk: 0.0001
  accelerometer_random_walk: 0.005
x-detections: &unlabelled {keypoint: -1}
neighbours: {nearest: 4}
targets:
  alpha:
    motion: imu
    imu: *imu
    keypoints:  # in the target's frame, metres
      0: [0.16, 0.16, 0.0]
      1: [0.16, -0.16, 0.03]
      2: [-0.2, 0.06, 0.0]
      3: [0.0, 0.0, 0.14]
  bravo:
    motion: imu
    imu: *imu
    keypoints:
      10: [0.2, 0.05, 0.0]
      11: [-0.02, -0.2, 0.02]
      12: [-0.15, 0.12, -0.03]
      13: [0.08, 0.0, 0.1]
  charlie:
    motion: imu
    imu: *imu
    keypoints: {20: [0.0, 0.0, 0.05]}
  delta:
    motion: imu
    imu: *imu
    keypoints: {30: [0.0, 0.0, 0.05]}
cameras:
  cam0:
    calibration: lenses/standard.yaml
    position: [4.0, 0.0, 3.0]
    orientation_xyzw: [-0.581189, -0.581189, 0.402764, 0.402764]
    pixel_sigma: 1.0
    range: 5.0
    detections: *unlabelled
  cam1:
    calibration: lenses/wide.yaml
    position: [2.83, 2.83, 2.0]
    orientation_xyzw: [-0.286881, -0.692591, 0.61145, 0.253271]
    pixel_sigma: 1.0
    range: 5.0
    detections: *unlabelled
  cam2:
    calibration: lenses/fisheye.yaml
    position: [0.0, 4.0, 3.0]
    orientation_xyzw: [0.0, -0.821926, 0.569595, 0.0]
    pixel_sigma: 1.0
    range: 5.0
    detections: *unlabelled
  cam3:
    calibration: lenses/standard.yaml
    position: [-2.83, 2.83, 2.0]
    orientation_xyzw: [-0.286881, 0.692591, -0.61145, 0.253271]
    pixel_sigma: 1.0
    range: 5.0
    detections: *unlabelled
  cam4:
    calibration: lenses/wide.yaml
    position: [-4.0, 0.0, 3.0]
    orientation_xyzw: [-0.581189, 0.581189, -0.402764, 0.402764]
    pixel_sigma: 1.0
    range: 5.0
    detections: *unlabelled
  cam5:
    calibration: lenses/fisheye.yaml
    position: [-2.83, -2.83, 2.0]
    orientation_xyzw: [-0.692591, 0.286881, -0.253271, 0.61145]
    pixel_sigma: 1.0
    range: 5.0
    detections: *unlabelled
  cam6:
    calibration: lenses/standard.yaml
    position: [0.0, -4.0, 3.0]
    orientation_xyzw: [-0.821926, 0.0, 0.0, 0.569595]
    pixel_sigma: 1.0
    range: 5.0
    detections: *unlabelled
  cam7:
    calibration: lenses/wide.yaml
    position: [2.83, -2.83, 2.0]
    orientation_xyzw: [-0.692591, -0.286881, 0.253271, 0.61145]
    pixel_sigma: 1.0
    range: 5.0
    detections: *unlabelled

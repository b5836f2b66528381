# Three cameras under a ceiling find an AprilTag on a drone's back in their own images: `quat-ici sim --images`.
version: 1
world_frame: map
fusion:
  rate_hz: 20
target:
  name: drone
  motion: imu
  imu:
    gyroscope_noise_density: 0.001
    accelerometer_noise_density: 0.02
    gyroscope_random_walk: 0.0001
    accelerometer_random_walk: 0.005
  tags:
    0: {size: 0.15, position: [0.0, 0.0, 0.04]}
x-camera: &camera
  calibration: lenses/webcam.yaml
  detections: {type: image}  # from <camera>/image_raw
  pixel_sigma: 0.3
  range: 2.7
cameras:
  cam0:
    <<: *camera
    position: [1.3, 0.0, 2.8]
    orientation_rpy_deg: [-145, 0, 90]
  cam1:
    <<: *camera
    position: [-0.65, 1.13, 2.8]
    orientation_rpy_deg: [-145, 0, -150]
  cam2:
    <<: *camera
    position: [-0.65, -1.13, 2.8]
    orientation_rpy_deg: [-145, 0, -30]

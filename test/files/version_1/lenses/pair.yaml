cam0:
  camera_model: pinhole
  intrinsics: [500.0, 501.0, 320.5, 240.5]
  distortion_model: radtan
  distortion_coeffs: [-0.2, 0.05, 0.001, -0.002]
  resolution: [640, 480]
cam1:
  camera_model: pinhole
  intrinsics: [300.0, 301.0, 321.0, 239.0]
  distortion_model: equidistant
  distortion_coeffs: [0.01, -0.02, 0.003, -0.001]
  resolution: [640, 480]

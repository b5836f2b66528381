# A made-up webcam with barrel distortion, for simulated images.
image_width: 640
image_height: 480
camera_name: webcam
camera_matrix:
  rows: 3
  cols: 3
  data: [560.0, 0.0, 321.5, 0.0, 559.0, 237.0, 0.0, 0.0, 1.0]
distortion_model: plumb_bob
distortion_coefficients:
  rows: 1
  cols: 5
  data: [-0.2, 0.06, 0.0004, -0.0003, 0.0]

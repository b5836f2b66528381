# A made-up fisheye lens, for simulation.
image_width: 1280
image_height: 1024
camera_name: fisheye
camera_matrix:
  rows: 3
  cols: 3
  data: [478.0, 0.0, 641.0, 0.0, 477.5, 509.0, 0.0, 0.0, 1.0]
distortion_model: equidistant
distortion_coefficients:
  rows: 1
  cols: 4
  data: [-0.021, 0.006, -0.002, 0.0003]
rectification_matrix:
  rows: 3
  cols: 3
  data: [1.0, 0.0, 0.0, 0.0, 1.0, 0.0, 0.0, 0.0, 1.0]
projection_matrix:
  rows: 3
  cols: 4
  data: [478.0, 0.0, 641.0, 0.0, 0.0, 477.5, 509.0, 0.0, 0.0, 0.0, 1.0, 0.0]

# A made-up wide lens, for simulation.
image_width: 1280
image_height: 800
camera_name: wide
camera_matrix:
  rows: 3
  cols: 3
  data: [618.0, 0.0, 636.0, 0.0, 619.0, 403.5, 0.0, 0.0, 1.0]
distortion_model: rational_polynomial
distortion_coefficients:
  rows: 1
  cols: 8
  data: [0.42, 0.03, -0.0002, 0.0005, 0.001, 0.68, 0.09, 0.004]
rectification_matrix:
  rows: 3
  cols: 3
  data: [1.0, 0.0, 0.0, 0.0, 1.0, 0.0, 0.0, 0.0, 1.0]
projection_matrix:
  rows: 3
  cols: 4
  data: [618.0, 0.0, 636.0, 0.0, 0.0, 619.0, 403.5, 0.0, 0.0, 0.0, 1.0, 0.0]

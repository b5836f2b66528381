image_width: 640
image_height: 480
camera_name: east
camera_matrix:
  rows: 3
  cols: 3
  data: [300.0, 0.0, 321.0, 0.0, 301.0, 239.0, 0.0, 0.0, 1.0]
distortion_model: equidistant
distortion_coefficients:
  rows: 1
  cols: 4
  data: [0.01, -0.02, 0.003, -0.001]

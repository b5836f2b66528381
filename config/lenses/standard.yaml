# A made-up lens with mild barrel distortion, for simulation.
image_width: 1280
image_height: 960
camera_name: standard
camera_matrix:
  rows: 3
  cols: 3
  data: [702.0, 0.0, 642.5, 0.0, 701.0, 476.0, 0.0, 0.0, 1.0]
distortion_model: plumb_bob
distortion_coefficients:
  rows: 1
  cols: 5
  data: [-0.16, 0.04, 0.0004, -0.0003, 0.0]
rectification_matrix:
  rows: 3
  cols: 3
  data: [1.0, 0.0, 0.0, 0.0, 1.0, 0.0, 0.0, 0.0, 1.0]
projection_matrix:
  rows: 3
  cols: 4
  data: [702.0, 0.0, 642.5, 0.0, 0.0, 701.0, 476.0, 0.0, 0.0, 0.0, 1.0, 0.0]

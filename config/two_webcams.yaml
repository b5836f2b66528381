# Two webcams on shelves, and a printed tag that is moved below them: the room of docs/first-lab.md, for the simulator.
version: 1
world_frame: map
target:
  name: board
  motion: constant_velocity
  tags:
    0: {size: 0.15}
x-camera: &camera
  calibration: lenses/webcam.yaml
  detections: {type: image}
  pixel_sigma: 0.5
  range: 2.5
cameras:
  left:
    <<: *camera
    position: [0.0, 0.0, 2.0]
    orientation_rpy_deg: [-140, 0, -90]
  right:
    <<: *camera
    position: [1.0, -1.1, 2.0]
    orientation_rpy_deg: [-140, 0, 0]

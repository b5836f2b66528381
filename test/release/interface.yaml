# What the release 74ac34b offers to other programs. Add what a later release adds; never change or remove a line.

names: [Belief, Estimate, Estimator, ImuSteps, InputError, Links, MotionModel, Network, Observation, Prior,
  Rejection, Status, TrackState, ci, ici, ici_batch, read_network, read_recording, run_network, simulate]

signatures:
  Target: [name, motion, keypoints, imu=None, acceleration_noise_density=1.0, angular_acceleration_noise_density=2.0,
    gravity=9.81, tags=..., imu_topic=None]
  ImuNoise: [gyroscope_noise_density, accelerometer_noise_density, gyroscope_random_walk=0.0, accelerometer_random_walk=0.0,
    gyroscope_bias_sigma=0.05, accelerometer_bias_sigma=0.3, alignment_sigma_deg=0.3]
  Tag: [size, keypoints, 'position=(0.0, 0.0, 0.0)', 'orientation_xyzw=(0.0, 0.0, 0.0, 1.0)']
  Fusion: [rate_hz=20.0, rule='ici', history=1.0, lost_after=1.5, gate_sigmas=4.0, adaptive=True]
  Camera: [name, lens, position, orientation_xyzw, pixel_sigma=1.0, time_offset=0.0, neighbours=(), surveyed=False,
    position_sigma=0.0, orientation_sigma_deg=0.0, time_offset_sigma=0.0, range=None, camera_info_topic=None,
    detections=..., robot=None]
  Lens: [model, width, height, fx, fy, cx, cy, distortion=(), rectification=None, projection=None, rotation=None]
  DetectionSource: [type='detections', topic=None, rectified=False, keypoint=None, class_id=None]
  PoseSource: [topic, type='odometry']
  Recording: [network, detections, imu=None, robot_poses=...]
  DetectionTable: [stamps_ns, keypoints, pixels]
  ImuTable: [stamps_ns, angular_rates, specific_forces]
  PoseTable: [stamps_ns, positions, orientations_xyzw, covariances=None, velocities=None]
  View: [stamp_ns, origin, rays, pose_covariance=None, clock_variance=0.0]
  Belief: [mean, covariance]
  Estimate: [stamp_ns, mean, covariance, pose_covariance, heading_known=True]
  Estimator: [network, camera, motion=None, rule=None]
  Estimator.add_detections: [self, stamp_ns, keypoints, pixels, camera=None]
  Estimator.add_imu: [self, stamp_ns, angular_rate, specific_force]
  Estimator.add_observation: [self, observation]
  Estimator.add_prior: [self, prior]
  Estimator.add_robot_pose: [self, stamp_ns, position, orientation_xyzw, covariance=None, camera=None]
  Estimator.close: [self, now_ns]
  Estimator.predict: [self, stamp_ns=None]
  Estimator.reject: [self, reason, detail]
  Estimator.set_lens: [self, lens, camera=None]
  Estimator.share: [self, now_ns]
  Estimator.start: [self, stamp_ns, belief]
  Estimator.status: [self]
  Estimator.wants: [self, camera, stamp_ns]
  ImuSteps: [durations, angular_rates, specific_forces, doubts]
  ImuSteps.between: [self, start, end]
  Links: [rate=1.0, seed=0, delay_s=0.0]
  Links.is_up: [self, sender, receiver, epoch_index]
  MotionModel.transition: [self, mean, duration, imu]
  Network: [target, cameras, fusion=..., world_frame='map']
  Observation.linearise: [self, mean]
  Prior: [camera, fingerprint, stamp_ns, belief, views=(), heading_known=True, support=0.0, last_seen_ns=0,
    support_ns=0, calibration_variance=0.0, observations=()]
  read_network: [path, poses_required=True]
  read_recording: [path, network_path=None, poses_required=True]
  run_network: [recording, links=None, start=None, on_epoch=None, progress=None, make_estimator=None, on_prior=None]
  simulate: [network, duration_s, seed=0, start_ns=0, settings=None, '**options']

attributes:
  Target: [name, motion, keypoints, imu, acceleration_noise_density, angular_acceleration_noise_density, gravity,
    tags, imu_topic]
  ImuNoise: [gyroscope_noise_density, accelerometer_noise_density, gyroscope_random_walk, accelerometer_random_walk,
    gyroscope_bias_sigma, accelerometer_bias_sigma, alignment_sigma_deg]
  Tag: [size, keypoints, position, orientation_xyzw]
  Fusion: [rate_hz, rule, history, lost_after, gate_sigmas, adaptive]
  Camera: [name, lens, position, orientation_xyzw, pixel_sigma, time_offset, neighbours, surveyed, position_sigma,
    orientation_sigma_deg, time_offset_sigma, range, camera_info_topic, detections, robot]
  Lens: [model, width, height, fx, fy, cx, cy, distortion, rectification, projection, rotation]
  DetectionSource: [type, topic, rectified, keypoint, class_id]
  PoseSource: [topic, type]
  Recording: [network, detections, imu, robot_poses]
  DetectionTable: [stamps_ns, keypoints, pixels]
  ImuTable: [stamps_ns, angular_rates, specific_forces]
  PoseTable: [stamps_ns, positions, orientations_xyzw, covariances, velocities]
  Run: [estimates, statuses]
  SourceStatus: [rays_used, rays_gated, reprojection_px, bias_deg, suspect, suspect_s, priors, last_heard_ns]
  View: [stamp_ns, origin, rays, pose_covariance, clock_variance]
  Belief: [mean, covariance]
  Estimate: [stamp_ns, mean, covariance, pose_covariance, heading_known, orientation_xyzw, position, velocity]
  Estimator: [belief, state]
  ImuSteps: [durations, angular_rates, specific_forces, doubts]
  Links: [rate, seed, delay_s]
  MotionModel: [extra_sigmas, oriented]
  Network: [target, cameras, fusion, world_frame, fingerprint]
  Observation: [stamp_ns]
  Prior: [camera, fingerprint, stamp_ns, belief, views, heading_known, support, last_seen_ns, support_ns, calibration_variance,
    observations]
  Status: [state, heading_known, imu_silent, support, epochs, imu_samples, images, late, rewinds, resets, losses,
    priors_disputed, rejections, last_rejections, sources]

enums:
  Rejection: {NOT_FINITE: not_finite, OUT_OF_RANGE: out_of_range, BAD_QUATERNION: bad_quaternion, BAD_COVARIANCE: bad_covariance,
    MALFORMED: malformed, OVERSIZED: oversized, UNKNOWN_KEYPOINT: unknown_keypoint, UNKNOWN_CAMERA: unknown_camera,
    OTHER_NETWORK: other_network, DUPLICATE: duplicate, TOO_OLD: too_old, FUTURE: future, NO_LENS: no_lens,
    NO_CAMERA_POSE: no_camera_pose}
  TrackState: {SEARCHING: searching, TRACKING: tracking, LOST: lost}

commands:
  sim:
    --duration: {}
    --link-rate: {default: 1.0}
    --recording: {}
    --out: {}
    --network: {}
    --rule:
      choices: [ici, ici_batch, ci]
    --seed: {default: 0}
    --speed: {default: 1.0}
    --per-process: {}
    --visualiser: {values: 0, default: false}
  replay:
    recording: {required: true}
    --out: {required: true}
    --network: {}
    --rule:
      choices: [ici, ici_batch, ci, central]
    --link-rate: {default: 1.0}
    --link-delay: {default: 0.0}
    --seed: {default: 0}
    --bag: {}
  check:
    path: {required: true}
    --network: {}
    --before-calibration: {values: 0, default: false}
    --json: {values: 0, default: false}
  init:
    lenses: {values: +, required: true}
    --out: {}
    --unit:
      choices: [m, cm, mm]
    --force: {values: 0, default: false}
  status:
    --namespace: {default: /}
    --network: {}
    --once: {values: 0, default: false}
    --timeout: {default: 5.0}
  calibrate:
    recording: {required: true}
    --out: {required: true}
    --network: {}
    --partial: {values: 0, default: false}
  study:
    --out: {required: true}
    --runs: {default: 50}
    --network: {}
    --paths:
      values: +
      default: [a, b]
      choices: [a, b]
    --rules:
      values: +
      default: [ici, ici_batch, ci, central, bound]
      choices: [ici, ici_batch, ci, central, bound]
    --link-rates:
      values: +
      default: [0.05, 0.2, 0.4, 0.6, 0.8]
    --duration: {default: 40.0}
    --seed: {default: 0}
    --jobs: {}
  benchmark:
    --parts:
      values: +
      default: [fusion, filter, smoother, replay, node, cameras, fleet, length, hour]
      choices: [fusion, filter, smoother, replay, node, cameras, fleet, length, hour]
    --recordings:
      values: +
      default: []
    --seconds: {default: 15.0}
    --out: {}

messages:
  Detections.msg: [std_msgs/Header header, 'int32[] keypoints', 'float64[] u', 'float64[] v']
  Prior.msg: [std_msgs/Header header, string camera, uint64 fingerprint, 'float64[] mean', 'float32[] covariance_factor',
    bool heading_known, float32 support, builtin_interfaces/Time support_counted, builtin_interfaces/Time last_seen,
    float32 calibration_variance, 'View[] views']
  Ray.msg: [int32 keypoint, 'float32[3] direction', 'float32[6] covariance']
  Simulation.msg: [uint8 WAITING=0, uint8 FLYING=1, uint8 FINISHED=2, uint8 phase, float64 link_rate,
    int64 seed, int64 shift_ns, int64 end_ns]
  View.msg: [builtin_interfaces/Time stamp, 'float64[3] origin', float32 clock_variance, 'float32[] pose_covariance',
    'Ray[] rays']

launch:
  camera.launch.py: [network, camera, namespace, use_sim_time]
  sim.launch.py: [network, link_rate, rule, seed, rviz]

# With a ring of three cameras. GIVEN stands for a value that the test gives, and so hides the default of.
nodes:
  estimator:
    parameters:
      network: GIVEN
      camera: GIVEN
      other_cameras: null
      rule: ''
      simulated: false
      child_frame: ''
      share_delay: 0.1
      neighbour_wait: 0.4
      imu_wait: 0.25
      pose_rate_hz: 0.0
    topics:
    - publishes /cam0/epoch_odometry nav_msgs/msg/Odometry
    - publishes /cam0/odometry nav_msgs/msg/Odometry
    - publishes /cam0/pose geometry_msgs/msg/PoseWithCovarianceStamped
    - publishes /cam0/prior quat_ici_ros/msg/Prior
    - publishes /diagnostics diagnostic_msgs/msg/DiagnosticArray
    - subscribes /cam0/detections quat_ici_ros/msg/Detections
    - subscribes /cam1/prior quat_ici_ros/msg/Prior
    - subscribes /cam2/prior quat_ici_ros/msg/Prior
    - subscribes /drone/imu sensor_msgs/msg/Imu
  simulator:
    parameters:
      network: GIVEN
      recording: ''
      link_rate: 1.0
      seed: 0
      duration: 0.0
      loop: false
      speed: 1.0
      publish_clock: false
      discovery_timeout: GIVEN
    topics:
    - publishes /cam0/detections quat_ici_ros/msg/Detections
    - publishes /cam1/detections quat_ici_ros/msg/Detections
    - publishes /cam2/detections quat_ici_ros/msg/Detections
    - publishes /drone/ground_truth nav_msgs/msg/Odometry
    - publishes /drone/imu sensor_msgs/msg/Imu
    - publishes /simulation quat_ici_ros/msg/Simulation
  visualiser:
    parameters:
      network: GIVEN
      rate: 10.0
      sigmas: 3.0
      rays: true
      tf: true
    topics:
    - publishes /markers visualization_msgs/msg/MarkerArray
    - subscribes /cam0/odometry nav_msgs/msg/Odometry
    - subscribes /cam0/prior quat_ici_ros/msg/Prior
    - subscribes /cam1/odometry nav_msgs/msg/Odometry
    - subscribes /cam1/prior quat_ici_ros/msg/Prior
    - subscribes /cam2/odometry nav_msgs/msg/Odometry
    - subscribes /cam2/prior quat_ici_ros/msg/Prior
    - subscribes /diagnostics diagnostic_msgs/msg/DiagnosticArray
    - subscribes /drone/ground_truth nav_msgs/msg/Odometry

diagnostics: [connected, detections_lag_s, epochs, epochs_hz, heading_known, images, images_hz, imu_hz, imu_lag_s,
  imu_samples, imu_silent, late, link_rates/cam1, losses, position_sigma_m, priors_disputed, problems/0, resets,
  rewinds, sources/cam0/bias_deg, sources/cam0/last_heard_ns, sources/cam0/priors, sources/cam0/rays_gated,
  sources/cam0/rays_used, sources/cam0/reprojection_px, sources/cam0/suspect, sources/cam0/suspect_s, state, support]

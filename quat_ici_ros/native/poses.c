/* For cameras that are not where the file has them: the twins of sensors/camera_model.py, sensors/correction.py and
 * calibration/online/frame.py. */
#include "kernels.h"

#define TWIN "quat_ici_ros.sensors.camera_model"

typedef struct {
  Array position, orientation, covariance;
} RobotPose;

static bool borrow_pose(Pool *pool, PyObject *object, RobotPose *pose) {
  return borrow_shaped(pool, GET(object, position), &pose->position, SHAPE(3)) &&
         borrow_shaped(pool, GET(object, orientation_xyzw), &pose->orientation, SHAPE(4)) &&
         borrow_shaped(pool, GET(object, covariance), &pose->covariance, SHAPE(6, 6));
}

PyObject *kernel_pose_between(Pool *pool, PyObject *args) {
  PyObject **given = arguments(args, 3);
  RobotPose before, after, pose;
  if (!given || !borrow_pose(pool, given[0], &before) || !borrow_pose(pool, given[1], &after) ||
      !create(pool, &pose.position, SHAPE(3)) || !create(pool, &pose.orientation, SHAPE(4)) ||
      !create(pool, &pose.covariance, SHAPE(6, 6)))
    return NULL;
  double share = number_of(given[2]), whole_turn[3], turn[4];
  interpolate(3, before.position.data, after.position.data, share, pose.position.data);
  interpolate(36, before.covariance.data, after.covariance.data, share, pose.covariance.data);
  quaternion_difference(after.orientation.data, before.orientation.data, whole_turn);
  quaternion_exp(whole_turn, share, turn);
  quaternion_multiply(turn, before.orientation.data, pose.orientation.data);
  return RECORD(GLOBAL(RobotPose), Py_NewRef(pose.position.object), Py_NewRef(pose.orientation.object),
                Py_NewRef(pose.covariance.object));
}

PyObject *kernel_mounted(Pool *pool, PyObject *args) {
  PyObject **given = arguments(args, 4);
  RobotPose robot;
  Array own_position, own_rotation, own_covariance, position, rotation, covariance;
  if (!given || !borrow_pose(pool, given[0], &robot) || !borrow_shaped(pool, given[1], &own_position, SHAPE(3)) ||
      !borrow_shaped(pool, given[2], &own_rotation, SHAPE(3, 3)) || !borrow_shaped(pool, given[3], &own_covariance, SHAPE(6, 6)) ||
      !create(pool, &position, SHAPE(3)) || !create(pool, &rotation, SHAPE(3, 3)) || !create(pool, &covariance, SHAPE(6, 6)))
    return NULL;
  double world_robot[9], by_turn[9];
  to_matrix(robot.orientation.data, world_robot);
  multiply(3, 3, 1, world_robot, own_position.data, position.data);
  multiply(3, 3, 3, world_robot, own_rotation.data, rotation.data);
  skew(position.data, by_turn);
  add_scaled(3, position.data, 1, robot.position.data);
  copy(36, covariance.data, robot.covariance.data);
  for (int side = 0; side < 2; side++) {
    add_block(6, covariance.data, -1, by_turn, covariance.data + 18);
    transpose(6, covariance.data);
  }
  symmetrise(6, covariance.data);
  add_scaled(36, covariance.data, 1, own_covariance.data);
  return PyTuple_Pack(3, position.object, rotation.object, covariance.object);
}

PyObject *kernel_moved_rays(Pool *pool, PyObject *args) {
  PyObject **given = arguments(args, 3);
  Array old_origin, old_rays, origin, rays;
  if (!given || !borrow_shaped(pool, given[1], &old_origin, SHAPE(3)) ||
      !borrow_shaped(pool, given[2], &old_rays, SHAPE(-1, RAY_COLUMNS)) || !create(pool, &origin, SHAPE(3)) ||
      !create(pool, &rays, 2, old_rays.shape))
    return NULL;
  double pivot[3], shift[3], turn[3], quaternion[4], rotation[9], lever[3];
  numbers_of(GET(given[0], origin), 3, pivot);
  numbers_of(GET(given[0], shift), 3, shift);
  numbers_of(GET(given[0], turn), 3, turn);
  quaternion_exp(turn, 1, quaternion);
  to_matrix(quaternion, rotation);
  for (int i = 0; i < 3; i++) lever[i] = old_origin.data[i] - pivot[i];
  for (int i = 0; i < 3; i++) origin.data[i] = dot(3, rotation + 3 * i, lever) + pivot[i] + shift[i];
  for (Py_ssize_t row = 0; row < rays.shape[0]; row++) {
    const double *old = old_rays.data + row * RAY_COLUMNS, *c = old + 4;
    double *ray = rays.data + row * RAY_COLUMNS, *covariance = ray + 4, half[9];
    ray[0] = old[0];
    multiply(3, 3, 1, rotation, old + 1, ray + 1);
    multiply(3, 3, 3, rotation, (double[]){c[0], c[1], c[2], c[1], c[3], c[4], c[2], c[4], c[5]}, half);
    for (int i = 0; i < 3; i++)
      for (int j = i; j < 3; j++) *covariance++ = dot(3, half + 3 * i, rotation + 3 * j);
  }
  return PyTuple_Pack(2, origin.object, rays.object);
}

PyObject *kernel_frame_covariance(Pool *pool, PyObject *args) {
  PyObject **given = arguments(args, 3);
  Array centre, frame, mean, covariance;
  if (!given || !borrow_shaped(pool, GET(given[0], centre), &centre, SHAPE(3)) ||
      !borrow_shaped(pool, GET(given[0], covariance), &frame, SHAPE(7, 7)) || !borrow_shaped(pool, given[1], &mean, SHAPE(-1)) ||
      !create(pool, &covariance, SHAPE(6, 6)))
    return NULL;
  if (mean.shape[0] < 10) return PyErr_Format(PyExc_ValueError, "an array has the wrong shape");
  double clock_variance = NUMBER(given[0], clock_variance), root = sqrt(number_of(given[2])), *velocity = mean.data + 7;
  double lever[3], turn[9], jacobian[6 * 7] = {0}, half[6 * 7];
  for (int i = 0; i < 3; i++) lever[i] = mean.data[i] - centre.data[i];
  skew(lever, turn);
  for (int i = 0; i < 6; i++) jacobian[8 * i] = 1;
  for (int i = 0; i < 3; i++) add_scaled(3, jacobian + 7 * i + 3, -1, turn + 3 * i), jacobian[7 * i + 6] = lever[i];
  multiply(6, 7, 7, jacobian, frame.data, half);
  for (int i = 0; i < 6; i++)
    for (int j = 0; j < 6; j++) {
      double entry = dot(7, half + 7 * i, jacobian + 7 * j) + (i < 3 && j < 3 ? clock_variance * velocity[i] * velocity[j] : 0);
      covariance.data[6 * i + j] = entry * (i < 3 ? root : 1) * (j < 3 ? root : 1);
    }
  return Py_NewRef(covariance.object);
}

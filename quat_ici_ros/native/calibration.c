/* The twin of `calibration_rows` in calibration/online/residuals.py. */
#include "kernels.h"

#define TWIN "quat_ici_ros.calibration.online.residuals"

/* As in calibration/online/unknowns.py. */
enum { IMU_SHIFT = 0, IMU_TURN = 3, IMU_CLOCK = 6, IMU_DRIFT, TARGET_SIZE, WORLD_TILT, ACCELEROMETER_SCALE = 11, SHARED };
enum { SHIFT = 0, TURN = 3, CLOCK = 6, DRIFT, PER_CAMERA };

typedef struct {
  const double *mean, *rate, *values, *own, *origin, *centre;
  double lag_s, age_s, world_target[9], to_file[9], true_filed[9], by_turn[9];
  int size, first, width;
  bool oriented;
} Scene;

static void rotation_of(const double *vector, double scale, double *matrix) {
  double turn[4];
  quaternion_exp(vector, scale, turn);
  to_matrix(turn, matrix);
}

static bool write_rows(const Scene *s, const double *ray, const double *keypoint, double *rows) {
  double place[3], lever[3], velocity[3], point[3], from_centre[3], offset[3], direction[3], seen[3], axes[6], noise[4];
  for (int i = 0; i < 3; i++) place[i] = (1 + s->values[TARGET_SIZE]) * keypoint[i] - s->values[IMU_SHIFT + i];
  multiply(3, 3, 1, s->world_target, place, lever);
  cross(s->rate, lever, velocity);
  add_scaled(3, velocity, 1, s->mean + 7);
  for (int i = 0; i < 3; i++) point[i] = s->mean[i] + lever[i] + s->lag_s * velocity[i] - s->centre[i];
  multiply(3, 3, 1, s->to_file, point, from_centre);
  for (int i = 0; i < 3; i++) offset[i] = s->centre[i] + from_centre[i] - s->origin[i] - s->own[SHIFT + i];
  multiply(1, 3, 3, offset, s->true_filed, seen);
  copy(3, direction, ray + 1);
  normalise(3, direction);
  double depth = dot(3, direction, seen);
  if (!(depth > CONSTANT(MIN_COSINE) * sqrt(dot(3, seen, seen)))) return false;
  perpendiculars(direction, axes);
  ray_noise(ray, axes, noise);
  double a = noise[0] + keypoint[3] / square(depth), b = noise[1], c = noise[3] + keypoint[3] / square(depth);
  if (!(a > 0 && a * c > b * b)) return false;
  clear(2 * s->width, rows);
  for (int k = 0; k < 2; k++) {
    double *row = rows + k * s->width, *shared = row + s->size, *camera = shared + s->first, *by_y = row;
    double predicted = dot(3, axes + 3 * k, seen) / depth, by_seen[3], by_x[3], by_place[3], turning[3];
    for (int i = 0; i < 3; i++) by_seen[i] = (axes[3 * k + i] - predicted * direction[i]) / depth;
    multiply(3, 3, 1, s->true_filed, by_seen, by_x);
    multiply(1, 3, 3, by_x, s->to_file, by_y);
    row[s->width - 1] = -predicted;
    if (s->oriented) {
      cross(lever, by_y, row + 3);
      multiply(1, 3, 3, by_y, s->world_target, by_place);
      add_scaled(3, shared + IMU_SHIFT, -1, by_place);
      cross(by_place, place, shared + IMU_TURN);
      shared[TARGET_SIZE] = dot(3, by_place, keypoint);
    }
    cross(from_centre, by_x, turning);
    copy(2, shared + WORLD_TILT, turning);
    shared[ACCELEROMETER_SCALE] = dot(3, by_x, from_centre);
    add_scaled(3, camera + SHIFT, -1, by_x);
    cross(by_x, offset, turning);
    multiply(1, 3, 3, turning, s->by_turn, camera + TURN);
    shared[IMU_CLOCK] = -(camera[CLOCK] = dot(3, by_y, velocity));
    shared[IMU_DRIFT] = -(camera[DRIFT] = camera[CLOCK] * s->age_s);
  }
  double across = 1 / sqrt(a), along = 1 / sqrt(c - b * b / a), coupling = b / a;
  for (int i = 0; i < s->width; i++) {
    rows[s->width + i] = (rows[s->width + i] - coupling * rows[i]) * along;
    rows[i] *= across;
  }
  return true;
}

PyObject *kernel_calibration_rows(Pool *pool, PyObject *args) {
  PyObject *mean_object, *rate_object, *values_object, *origin_object, *centre_object, *rays_object, *keypoints_object;
  Array mean, rate, values, origin, centre, rays, keypoints, rows;
  Scene s;
  if (!PyArg_ParseTuple(args, "OiOOi(OO)(dd)OO", &mean_object, &s.size, &rate_object, &values_object, &s.first, &origin_object,
                        &centre_object, &s.lag_s, &s.age_s, &rays_object, &keypoints_object) ||
      !borrow_shaped(pool, mean_object, &mean, SHAPE(-1)) || !borrow_shaped(pool, rate_object, &rate, SHAPE(3)) ||
      !borrow_shaped(pool, values_object, &values, SHAPE(-1)) || !borrow_shaped(pool, origin_object, &origin, SHAPE(3)) ||
      !borrow_shaped(pool, centre_object, &centre, SHAPE(3)) ||
      !borrow_shaped(pool, rays_object, &rays, SHAPE(-1, RAY_COLUMNS)) ||
      !borrow_shaped(pool, keypoints_object, &keypoints, SHAPE(-1, KEYPOINT_COLUMNS)))
    return NULL;
  if (mean.shape[0] < 10 || s.size < 6 || s.size > mean.shape[0] || s.first < SHARED || s.first > values.shape[0] - PER_CAMERA)
    return PyErr_Format(PyExc_ValueError, "the state has no such camera");
  s.mean = mean.data, s.rate = rate.data, s.values = values.data, s.own = values.data + s.first;
  s.origin = origin.data, s.centre = centre.data;
  s.width = s.size + (int)values.shape[0] + 1, s.oriented = mean.shape[0] == s.size + 1;
  double world_body[9], body_target[9];
  to_matrix(s.mean + 3, world_body);
  rotation_of(s.values + IMU_TURN, -1, body_target);
  multiply(3, 3, 3, world_body, body_target, s.world_target);
  rotation_of((double[]){s.values[WORLD_TILT], s.values[WORLD_TILT + 1], 0}, 1, s.to_file);
  for (int i = 0; i < 9; i++) s.to_file[i] *= 1 + s.values[ACCELEROMETER_SCALE];
  rotation_of(s.own + TURN, 1, s.true_filed);
  left_jacobian(s.own + TURN, s.by_turn);
  if (!create(pool, &rows, SHAPE(2 * rays.shape[0], s.width))) return NULL;
  Py_ssize_t made = 0;
  for (Py_ssize_t i = 0; i < rays.shape[0]; i++) {
    const double *ray = rays.data + i * RAY_COLUMNS, *keypoint = find_keypoint(&keypoints, ray[0]);
    made += keypoint && write_rows(&s, ray, keypoint, rows.data + 2 * made * s.width);
  }
  return made < rays.shape[0] ? PySequence_GetSlice(rows.object, 0, 2 * made) : Py_NewRef(rows.object);
}

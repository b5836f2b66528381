/* The twin of filtering/update.py, with `linearise_ray` and `declared_shift` of sensors/rays.py. */
#include "kernels.h"

#define TWIN "quat_ici_ros.filtering.update"
#define MIN_COSINE 0.1

typedef struct {
  Array origin, rays, pose_covariance;
  double clock_variance;
} View;

typedef struct {
  double ray_variance, image_variance, turn_persistence;
} CameraError;

typedef struct {
  bool facing, chosen, applied;
  double direction[3], axes[6], depth, squared_lever, residual[2], jacobian[2][6], pixel_noise[4];
  double white, declared, predicted, innovation; /* `white` is added to the pixel noise on each axis */
} LinearisedRay;

/* The state's error while one image is applied, followed by the shift that its camera's error causes. */
typedef struct {
  int size, posed;
  double *covariance, *error, declared[9];
} Widened;

/* An `ImageResidual`, flat. */
enum { ERROR = 0, DIRECTION = 3, DISTANCE = 6, NOISE, DECLARED, PREDICTED, SCATTER, RESIDUAL_FIELDS };

void ray_noise(const double *ray, const double *axes, double *noise) {
  const double *c = ray + 4, covariance[9] = {c[0], c[1], c[2], c[1], c[3], c[4], c[2], c[4], c[5]};
  double half[6];
  multiply(2, 3, 3, axes, covariance, half);
  for (int i = 0; i < 4; i++) noise[i] = dot(3, half + 3 * (i / 2), axes + 3 * (i % 2));
}

const double *find_keypoint(const Array *keypoints, double id) {
  for (Py_ssize_t i = 0; i < keypoints->shape[0]; i++)
    if (keypoints->data[i * KEYPOINT_COLUMNS] == id) return keypoints->data + i * KEYPOINT_COLUMNS + 1;
  return NULL;
}

static bool linearise_ray(const double *mean, const View *view, const double *ray, const double *keypoint,
                          LinearisedRay *seen) {
  double rotation[9], lever[3], offset[3], *direction = seen->direction;
  copy(3, direction, ray + 1);
  normalise(3, direction);
  to_matrix(mean + 3, rotation);
  multiply(3, 3, 1, rotation, keypoint, lever);
  for (int i = 0; i < 3; i++) offset[i] = mean[i] + lever[i] - view->origin.data[i];
  double depth = seen->depth = dot(3, direction, offset);
  if (!(depth > MIN_COSINE * sqrt(dot(3, offset, offset)))) return false;
  seen->squared_lever = dot(3, keypoint, keypoint);
  perpendiculars(direction, seen->axes);
  ray_noise(ray, seen->axes, seen->pixel_noise);
  for (int k = 0; k < 2; k++) {
    double predicted = dot(3, seen->axes + 3 * k, offset) / depth, *by_point = seen->jacobian[k];
    seen->residual[k] = -predicted;
    for (int i = 0; i < 3; i++) by_point[i] = (seen->axes[3 * k + i] - predicted * direction[i]) / depth;
    cross(lever, by_point, by_point + 3);
    seen->pixel_noise[3 * k] += keypoint[3] / square(depth);
  }
  return true;
}

static void widen(State state, const View *view, double image_variance, Widened *wide) {
  int n = state.size, m = wide->size;
  double offset[3], by_camera[3 * 6] = {0}, half[3 * 6] = {0}, turn[9];
  for (int i = 0; i < 3; i++) offset[i] = state.mean[i] - view->origin.data[i];
  if (view->pose_covariance.data) {
    skew(offset, turn);
    for (int i = 0; i < 3; i++) {
      by_camera[7 * i] = -1;
      copy(3, by_camera + 6 * i + 3, turn + 3 * i);
    }
    multiply(3, 6, 6, by_camera, view->pose_covariance.data, half);
  }
  clear(m, wide->error);
  clear(m * m, wide->covariance);
  for (int i = 0; i < n; i++) copy(n, wide->covariance + i * m, state.covariance + i * n);
  for (int i = 0; i < 3; i++)
    for (int j = 0; j <= i; j++) {
      double declared = view->clock_variance * state.mean[7 + i] * state.mean[7 + j] + dot(6, half + 6 * i, by_camera + 6 * j);
      wide->declared[3 * i + j] = wide->declared[3 * j + i] = declared;
      wide->covariance[(n + i) * m + n + j] = wide->covariance[(n + j) * m + n + i] =
          declared + (i == j) * image_variance * dot(3, offset, offset);
    }
}

/* A row of the ray's Jacobian, by the pose and by the shift, times a vector of the widened state. */
static double along(const Widened *wide, const double *jacobian, const double *vector) {
  return dot(wide->posed, jacobian, vector) + dot(3, jacobian, vector + wide->size - 3);
}

/* The ray's residual now, and its covariance `R + sign H P Hᵀ`. */
static void innovate(const Widened *wide, const LinearisedRay *seen, double sign, double *residual, double *total) {
  int m = wide->size;
  for (int k = 0; k < 2; k++) {
    double column[m];
    for (int i = 0; i < wide->posed; i++) column[i] = along(wide, seen->jacobian[k], wide->covariance + i * m);
    for (int i = m - 3; i < m; i++) column[i] = along(wide, seen->jacobian[k], wide->covariance + i * m);
    for (int j = 0; j < 2; j++)
      total[2 * k + j] = seen->pixel_noise[2 * k + j] + (j == k) * seen->white + sign * along(wide, seen->jacobian[j], column);
    residual[k] = seen->residual[k] - along(wide, seen->jacobian[k], wide->error);
  }
}

static double determinant(const double *m) { return m[0] * m[3] - m[1] * m[2]; }

static double squared_distance(const Widened *wide, const LinearisedRay *seen, double sign) {
  double r[2], s[4];
  innovate(wide, seen, sign, r, s);
  double distance = (s[3] * r[0] * r[0] - (s[1] + s[2]) * r[0] * r[1] + s[0] * r[1] * r[1]) / determinant(s);
  return s[0] > 0 && determinant(s) > 0 && distance < INFINITY ? distance : INFINITY;
}

static void compare(const Widened *wide, const CameraError *camera, LinearisedRay *seen) {
  for (int k = 0; k < 2; k++) {
    const double *jacobian = seen->jacobian[k];
    for (int i = 0; i < 3; i++) seen->declared += jacobian[i] * dot(3, jacobian, wide->declared + 3 * i) / 2;
    for (int i = 0; i < wide->posed; i++)
      seen->predicted += jacobian[i] * dot(wide->posed, jacobian, wide->covariance + i * wide->size) / 2;
  }
  seen->white = camera->ray_variance + camera->turn_persistence * seen->declared * seen->squared_lever / square(seen->depth);
  seen->innovation = squared_distance(wide, seen, 1);
}

static bool apply_ray(Widened *wide, LinearisedRay *seen, double *cost) {
  int m = wide->size;
  double *p = wide->covariance, spread[2 * m], residual[2], total[4];
  innovate(wide, seen, 1, residual, total);
  for (int k = 0; k < 2; k++) {
    multiply(1, wide->posed, m, seen->jacobian[k], p, spread + k * m);
    for (int i = 0; i < 3; i++) add_scaled(m, spread + k * m, seen->jacobian[k][i], p + (m - 3 + i) * m);
  }
  double volume = determinant(total) / determinant(seen->pixel_noise);
  if (!cholesky(2, total)) return false;
  solve_lower(2, total, 1, residual);
  solve_lower(2, total, m, spread);
  *cost += dot(2, residual, residual) + log(volume);
  for (int i = 0; i < m; i++) {
    double first = spread[i], second = spread[m + i];
    wide->error[i] += residual[0] * first + residual[1] * second;
    for (int j = 0; j < m; j++) p[i * m + j] -= first * spread[j] + second * spread[m + j];
  }
  return seen->applied = true;
}

static void add_residual(const Widened *wide, const LinearisedRay *seen, double share, double *sums) {
  double noise = (seen->pixel_noise[0] + seen->pixel_noise[3]) / 2, left = 0;
  for (int k = 0; k < 2; k++) {
    add_scaled(3, sums + ERROR, share * seen->residual[k], seen->axes + 3 * k);
    left += square(seen->residual[k] - dot(wide->posed, seen->jacobian[k], wide->error));
  }
  add_scaled(3, sums + DIRECTION, share, seen->direction);
  add_scaled(5, sums + DISTANCE, share, (double[]){seen->depth, noise, seen->declared, seen->predicted, left / (2 * noise)});
}

static PyObject *mean_residual(const Widened *wide, Py_ssize_t count, const LinearisedRay *rays) {
  double s[RESIDUAL_FIELDS] = {0}, applied = 0;
  const LinearisedRay *nearest = NULL;
  for (const LinearisedRay *seen = rays; seen < rays + count; seen++) {
    applied += seen->applied;
    if (seen->facing && (!nearest || seen->innovation < nearest->innovation)) nearest = seen;
  }
  if (!nearest) Py_RETURN_NONE;
  for (const LinearisedRay *seen = rays; seen < rays + count; seen++)
    if (applied ? seen->applied : seen == nearest) add_residual(wide, seen, 1 / fmax(applied, 1), s);
  return RECORD(GLOBAL(ImageResidual), tuple_of(3, s + ERROR), tuple_of(3, s + DIRECTION), PyFloat_FromDouble(s[DISTANCE]),
                PyFloat_FromDouble(s[NOISE]), PyFloat_FromDouble(s[DECLARED]), PyFloat_FromDouble(s[PREDICTED]),
                PyFloat_FromDouble(s[SCATTER]));
}

static bool set_float(PyObject *list, Py_ssize_t index, double value) {
  PyObject *number = PyFloat_FromDouble(value);
  if (number) PyList_SET_ITEM(list, index, number);
  return number != NULL;
}

static PyObject *correction_in_sigmas(State before, const Widened *wide) {
  double c[6] = {0};
  for (int first = 0; first < wide->posed; first += 3) {
    double gained = 0;
    for (int i = first; i < first + 3; i++)
      gained += before.covariance[i * (before.size + 1)] - wide->covariance[i * (wide->size + 1)];
    if (gained > 0) add_scaled(3, c + first, 1 / sqrt(gained), wide->error + first);
  }
  return RECORD(NULL, tuple_of(3, c), tuple_of(3, c + 3));
}

PyObject *kernel_candidates(Pool *pool, PyObject *args) {
  PyObject **given = arguments(args, 2), *rows = given ? hold(pool, PyList_New(0)) : NULL;
  Array rays, keypoints;
  if (!rows || !borrow_shaped(pool, GET(given[0], rays), &rays, SHAPE(-1, RAY_COLUMNS)) ||
      !borrow_shaped(pool, given[1], &keypoints, SHAPE(-1, KEYPOINT_COLUMNS)))
    return NULL;
  long distinct = 0;
  for (Py_ssize_t i = 0; i < rays.shape[0]; i++) {
    double id = rays.data[i * RAY_COLUMNS];
    if (!find_keypoint(&keypoints, id)) continue;
    Py_ssize_t first = 0;
    while (rays.data[first * RAY_COLUMNS] != id) first++;
    distinct += first == i;
    PyObject *row = hold(pool, PyLong_FromSsize_t(i));
    if (!row || PyList_Append(rows, row)) return NULL;
  }
  return RECORD(NULL, Py_NewRef(rows), PyLong_FromLong(distinct));
}

PyObject *kernel_update_with_rays(Pool *pool, PyObject *args) {
  PyObject **given = arguments(args, 6), **belief = given ? items_of(pool, given[0], 2) : NULL;
  if (!belief) return NULL;
  PyObject *pose = GET(given[1], pose_covariance), *allowed = given[3], *chosen, *offset_object = given[5];
  Array mean, covariance, keypoints, offset;
  View view = {.clock_variance = NUMBER(given[1], clock_variance)};
  CameraError camera = {NUMBER(allowed, ray_variance), NUMBER(allowed, image_variance), NUMBER(allowed, turn_persistence)};
  if (!copy_belief(pool, belief[0], belief[1], &mean, &covariance) ||
      !borrow_shaped(pool, GET(given[1], origin), &view.origin, SHAPE(3)) ||
      !borrow_shaped(pool, GET(given[1], rays), &view.rays, SHAPE(-1, RAY_COLUMNS)) ||
      (pose != Py_None && !borrow_shaped(pool, pose, &view.pose_covariance, SHAPE(6, 6))) ||
      !borrow_shaped(pool, given[2], &keypoints, SHAPE(-1, KEYPOINT_COLUMNS)) ||
      (offset_object != Py_None && !borrow_shaped(pool, offset_object, &offset, SHAPE(covariance.shape[0]))) ||
      !(chosen = tuple_from(pool, given[4])))
    return NULL;
  Py_ssize_t count = view.rays.shape[0];
  PyObject *innovations = hold(pool, PyList_New(count)), *distances = hold(pool, PyList_New(count));
  LinearisedRay *rays = innovations && distances ? scratch(pool, count, sizeof(LinearisedRay)) : NULL;
  if (!rays) return NULL;

  State state = state_of(&mean, &covariance);
  int n = state.size;
  double wide_covariance[(n + 3) * (n + 3)], error[n + 3], cost = 0, furthest = 0;
  Widened wide = {n + 3, state.oriented ? 6 : 3, wide_covariance, error, {0}};
  widen(state, &view, camera.image_variance, &wide);
  if (offset_object != Py_None) copy(n, wide.error, offset.data);
  for (Py_ssize_t i = 0; i < count; i++) {
    const double *ray = view.rays.data + i * RAY_COLUMNS, *keypoint = find_keypoint(&keypoints, ray[0]);
    rays[i] = (LinearisedRay){.innovation = INFINITY};
    rays[i].facing = keypoint && linearise_ray(state.mean, &view, ray, keypoint, rays + i);
    if (rays[i].facing) compare(&wide, &camera, rays + i);
  }
  for (Py_ssize_t j = 0; j < PyTuple_GET_SIZE(chosen); j++) {
    Py_ssize_t i = PyLong_AsSsize_t(PyTuple_GET_ITEM(chosen, j));
    if (i == -1 && PyErr_Occurred()) return NULL;
    if (i < 0 || i >= count) return PyErr_Format(PyExc_IndexError, "there is no ray %zd", i);
    rays[i].chosen = true;
    if (rays[i].facing && !apply_ray(&wide, rays + i, &cost)) return not_definite();
  }
  for (Py_ssize_t i = 0; i < count; i++) {
    double distance = rays[i].facing ? squared_distance(&wide, rays + i, rays[i].applied ? -1 : 1) : INFINITY;
    if (rays[i].chosen && distance > furthest) furthest = distance;
    if (!set_float(innovations, i, rays[i].innovation) || !set_float(distances, i, distance)) return NULL;
  }
  PyObject *residual = hold(pool, mean_residual(&wide, count, rays));
  PyObject *correction = residual ? hold(pool, correction_in_sigmas(state, &wide)) : NULL;
  if (!correction) return NULL;
  double sight[3] = {state.mean[0], state.mean[1], state.mean[2]};
  add_scaled(3, sight, -1, view.origin.data);
  double stride = sqrt(dot(3, error, error) / fmax(dot(3, sight, sight), 1e-18) + dot(wide.posed - 3, error + 3, error + 3));
  for (int i = 0; i < n; i++) copy(n, state.covariance + i * n, wide.covariance + i * wide.size);
  correct_state(state, wide.error);
  PyObject *after = RECORD(GLOBAL(Belief), Py_NewRef(mean.object), Py_NewRef(covariance.object));
  return RECORD(GLOBAL(RayUpdate), after, Py_NewRef(innovations), Py_NewRef(distances), PyFloat_FromDouble(furthest),
                PyFloat_FromDouble(cost), Py_NewRef(residual), Py_NewRef(correction), PyFloat_FromDouble(stride));
}

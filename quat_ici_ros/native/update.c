/* The twin of filtering/update.py, with `linearise_ray` and `declared_shift` of sensors/rays.py, and the plain case of
 * `Associator.update`. */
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
  double white, declared, predicted, innovation, distance; /* `white` is added to the pixel noise on each axis */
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
  static PyObject *no_turn;
  if (!no_turn) no_turn = tuple_of(3, (double[3]){0});
  return RECORD(NULL, tuple_of(3, c), wide->posed > 3 ? tuple_of(3, c + 3) : Py_XNewRef(no_turn));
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

/* One image against a state, which stays as it is until `commit`. */
typedef struct {
  View view;
  CameraError camera;
  Py_ssize_t count;
  LinearisedRay *rays;
  Widened wide;
  double cost, furthest, stride;
} Update;

static bool read_image(Pool *pool, PyObject *view, PyObject *allowed, Update *u) {
  PyObject *pose = GET(view, pose_covariance);
  u->view.clock_variance = NUMBER(view, clock_variance), u->view.pose_covariance.data = NULL;
  u->camera = (CameraError){NUMBER(allowed, ray_variance), NUMBER(allowed, image_variance), CONSTANT(TURN_PERSISTENCE)};
  return borrow_shaped(pool, GET(view, origin), &u->view.origin, SHAPE(3)) &&
         borrow_shaped(pool, GET(view, rays), &u->view.rays, SHAPE(-1, RAY_COLUMNS)) &&
         (pose == Py_None || borrow_shaped(pool, pose, &u->view.pose_covariance, SHAPE(6, 6))) &&
         (u->rays = scratch(pool, u->count = u->view.rays.shape[0], sizeof(LinearisedRay)));
}

/* `chosen` is NULL for all rays. False if the covariance is not definite. */
static bool weigh_sized(int n, bool oriented, State state, Update *u, const Array *keypoints, const double *offset,
                        Py_ssize_t chosen_count, const Py_ssize_t *chosen) {
  Widened wide = {n + 3, oriented ? 6 : 3, u->wide.covariance, u->wide.error, {0}};
  LinearisedRay *rays = u->rays;
  state.size = n, u->cost = u->furthest = 0;
  widen(state, &u->view, u->camera.image_variance, &wide);
  if (offset) copy(n, wide.error, offset);
  for (Py_ssize_t i = 0; i < u->count; i++) {
    const double *ray = u->view.rays.data + i * RAY_COLUMNS, *keypoint = find_keypoint(keypoints, ray[0]);
    rays[i] = (LinearisedRay){.innovation = INFINITY, .distance = INFINITY};
    if (!(rays[i].facing = keypoint && linearise_ray(state.mean, &u->view, ray, keypoint, rays + i))) continue;
    compare(&wide, &u->camera, rays + i);
    rays[i].innovation = squared_distance(&wide, rays + i, 1);
  }
  for (Py_ssize_t j = 0; j < chosen_count; j++) {
    LinearisedRay *seen = rays + (chosen ? chosen[j] : j);
    seen->chosen = true;
    if (seen->facing && !apply_ray(&wide, seen, &u->cost)) return false;
  }
  for (LinearisedRay *seen = rays; seen < rays + u->count; seen++) {
    if (seen->facing) seen->distance = squared_distance(&wide, seen, seen->applied ? -1 : 1);
    if (seen->chosen) u->furthest = fmax(u->furthest, fmax(seen->innovation, seen->distance));
  }
  double sight[3] = {state.mean[0], state.mean[1], state.mean[2]}, *error = wide.error;
  add_scaled(3, sight, -1, u->view.origin.data);
  u->stride = sqrt(dot(3, error, error) / fmax(dot(3, sight, sight), 1e-18) + dot(wide.posed - 3, error + 3, error + 3));
  u->wide = wide;
  return true;
}

/* Constant sizes let the compiler unroll: these are a drone's with an IMU, and a point's without. */
static HOT bool weigh(State state, Update *u, const Array *keypoints, const double *offset, Py_ssize_t count, const Py_ssize_t *chosen) {
  if (state.size == USUAL_SIZE && state.oriented) return weigh_sized(USUAL_SIZE, true, state, u, keypoints, offset, count, chosen);
  if (state.size == 6 && !state.oriented) return weigh_sized(6, false, state, u, keypoints, offset, count, chosen);
  return weigh_sized(state.size, state.oriented, state, u, keypoints, offset, count, chosen);
}

static void commit(State state, const Update *u) {
  for (int i = 0; i < state.size; i++) copy(state.size, state.covariance + i * state.size, u->wide.covariance + i * u->wide.size);
  correct_state(state, u->wide.error);
}

PyObject *kernel_update_with_rays(Pool *pool, PyObject *args) {
  PyObject **given = arguments(args, 6), **belief = given ? items_of(pool, given[0], 2) : NULL, *chosen;
  Array mean, covariance, keypoints, offset = {0};
  Update u;
  if (!belief || !copy_belief(pool, belief[0], belief[1], &mean, &covariance) || !read_image(pool, given[1], given[3], &u) ||
      !borrow_shaped(pool, given[2], &keypoints, SHAPE(-1, KEYPOINT_COLUMNS)) ||
      (given[5] != Py_None && !borrow_shaped(pool, given[5], &offset, SHAPE(covariance.shape[0]))) ||
      !(chosen = tuple_from(pool, given[4])))
    return NULL;
  PyObject *innovations = hold(pool, PyList_New(u.count)), *distances = hold(pool, PyList_New(u.count));
  Py_ssize_t *indices = innovations && distances ? scratch(pool, PyTuple_GET_SIZE(chosen), sizeof(Py_ssize_t)) : NULL;
  if (!indices) return NULL;
  for (Py_ssize_t j = 0; j < PyTuple_GET_SIZE(chosen); j++) {
    Py_ssize_t i = indices[j] = PyLong_AsSsize_t(PyTuple_GET_ITEM(chosen, j));
    if (i == -1 && PyErr_Occurred()) return NULL;
    if (i < 0 || i >= u.count) return PyErr_Format(PyExc_IndexError, "there is no ray %zd", i);
  }
  State state = state_of(&mean, &covariance);
  double wide_covariance[(state.size + 3) * (state.size + 3)], error[state.size + 3];
  u.wide.covariance = wide_covariance, u.wide.error = error;
  if (!weigh(state, &u, &keypoints, offset.data, PyTuple_GET_SIZE(chosen), indices)) return not_definite();
  for (Py_ssize_t i = 0; i < u.count; i++)
    if (!set_float(innovations, i, u.rays[i].innovation) || !set_float(distances, i, u.rays[i].distance)) return NULL;
  PyObject *residual = mean_residual(&u.wide, u.count, u.rays), *correction = correction_in_sigmas(state, &u.wide);
  commit(state, &u);
  PyObject *after = RECORD(GLOBAL(Belief), Py_NewRef(mean.object), Py_NewRef(covariance.object));
  return RECORD(GLOBAL(RayUpdate), after, Py_NewRef(innovations), Py_NewRef(distances), PyFloat_FromDouble(u.furthest),
                PyFloat_FromDouble(u.cost), residual, correction, PyFloat_FromDouble(u.stride));
}

#undef TWIN
#define TWIN "quat_ici_ros.tracking.association"

static bool has_each_keypoint_once(const Array *rays, const Array *keypoints) {
  for (Py_ssize_t i = 0; i < rays->shape[0]; i++) {
    if (!find_keypoint(keypoints, rays->data[i * RAY_COLUMNS])) return false;
    for (Py_ssize_t j = 0; j < i; j++)
      if (rays->data[j * RAY_COLUMNS] == rays->data[i * RAY_COLUMNS]) return false;
  }
  return rays->shape[0] > 0;
}

static PyObject *whole_association(PyObject *source, PyObject *view, PyObject *allowed, State before, const Update *u) {
  PyObject *chosen = PyList_New(u->count), *association = new_slotted(GLOBAL(Association));
  if (!association) return Py_XDECREF(chosen), NULL;
  for (Py_ssize_t i = 0; i < u->count; i++) PyList_SET_ITEM(chosen, i, PyLong_FromSsize_t(i));
  SET(association, source, Py_NewRef(source));
  SET(association, view, Py_NewRef(view));
  SET(association, error, Py_NewRef(allowed));
  SET(association, chosen, chosen);
  SET(association, keypoints, PyLong_FromSsize_t(u->count));
  SET(association, rays, PyLong_FromSsize_t(u->count));
  SET(association, residual, mean_residual(&u->wide, u->count, u->rays));
  SET(association, correction, correction_in_sigmas(before, &u->wide));
  return association;
}

bool update_with_whole_image(Pool *pool, State state, PyObject *associator, PyObject *source, PyObject *view) {
  if ((PyObject *)Py_TYPE(view) != GLOBAL(View)) return false;
  Array keypoints, rays;
  if (!borrow_shaped(pool, GET(associator, keypoints), &keypoints, SHAPE(-1, KEYPOINT_COLUMNS)) ||
      !borrow_shaped(pool, GET(view, rays), &rays, SHAPE(-1, RAY_COLUMNS)) || !has_each_keypoint_once(&rays, &keypoints))
    return false;
  PyObject *allowed = item_at(pool, GET(associator, errors), integer_of(source));
  double wide_covariance[(state.size + 3) * (state.size + 3)], error[state.size + 3];
  Update u;
  u.wide.covariance = wide_covariance, u.wide.error = error;
  if (!allowed || !read_image(pool, view, allowed, &u) || !weigh(state, &u, &keypoints, NULL, u.count, NULL)) return false;
  if (!(u.furthest <= NUMBER(associator, gate) && u.stride <= CONSTANT(LINEAR_STRIDE))) return false;
  PyObject *association = hold(pool, whole_association(source, view, allowed, state, &u));
  if (!association || PyErr_Occurred() || PyList_Append(GET(associator, associations), association)) return false;
  SET_NUMBER(associator, log_likelihood, NUMBER(associator, log_likelihood) - u.cost / 2);
  commit(state, &u);
  return true;
}

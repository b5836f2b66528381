/* The twin of `Updater.advance_readably` in update.py and of `linearise_ray` in rays.py, for the built-in models. */
#include "kernels.h"

#define MIN_COSINE 0.1
#define LASTING_TURN 6.0
#define INERTIAL_COEFFICIENTS 11

typedef struct {
  long long stamp_ns;
  Py_ssize_t source;
  Array origin, rays, pose_covariance;
  double clock_variance;
} View;

typedef struct {
  double axes[6], depth, squared_lever, residual[2], jacobian[2][6], noise[4];
} LinearisedRay;

/* The state's error while one image is applied, followed by the shift that its camera's error causes. */
typedef struct {
  int size, posed;
  double covariance[18 * 18], error[18], declared[9], distrust[2], rays;
} Widened;

typedef struct {
  State state;
  Array coefficients, keypoints;
  double gate, log_likelihood, at;
  const Step *step, *steps_end;
  int used;
} Filter;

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

static bool linearise_ray(const double *mean, const View *view, const double *ray, const double *direction,
                  const double *keypoint, LinearisedRay *seen) {
  double rotation[9], lever[3], offset[3];
  to_matrix(mean + 3, rotation);
  multiply(3, 3, 1, rotation, keypoint, lever);
  for (int i = 0; i < 3; i++) offset[i] = mean[i] + lever[i] - view->origin.data[i];
  double depth = seen->depth = dot(3, direction, offset);
  if (!(depth > MIN_COSINE * sqrt(dot(3, offset, offset)))) return false;
  seen->squared_lever = dot(3, keypoint, keypoint);
  perpendiculars(direction, seen->axes);
  ray_noise(ray, seen->axes, seen->noise);
  for (int k = 0; k < 2; k++) {
    double predicted = dot(3, seen->axes + 3 * k, offset) / depth, *by_point = seen->jacobian[k];
    seen->residual[k] = -predicted;
    for (int i = 0; i < 3; i++) by_point[i] = (seen->axes[3 * k + i] - predicted * direction[i]) / depth;
    cross(lever, by_point, by_point + 3);
    seen->noise[3 * k] += keypoint[3] / square(depth);
  }
  return true;
}

static void widen(State state, const View *view, Widened *wide) {
  int n = state.size, m = wide->size = n + 3;
  double offset[3], by_camera[3 * 6] = {0}, half[3 * 6] = {0}, turn[9];
  wide->posed = state.oriented ? 6 : 3;
  wide->rays = (double)view->rays.shape[0];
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
          declared + (i == j) * wide->distrust[1] * dot(3, offset, offset);
    }
}

static double determinant(const double *m) { return m[0] * m[3] - m[1] * m[2]; }

/* Adds one ray to the error and its covariance, unless it is an outlier or its keypoint is `taken`. */
static bool apply_ray(Filter *filter, Widened *wide, const LinearisedRay *seen, bool taken, double *row) {
  int m = wide->size, shift = m - 3, posed = wide->posed;
  double *p = wide->covariance, spread[2 * 18], residual[2], total[4], shifted[3];
  for (int k = 0; k < 2; k++) {
    const double *jacobian = seen->jacobian[k];
    multiply(1, posed, m, jacobian, p, spread + k * m);
    multiply(1, 3, 3, jacobian, wide->declared, shifted);
    residual[k] = seen->residual[k] - dot(posed, jacobian, wide->error);
    add_scaled(3, row + ERROR, residual[k], seen->axes + 3 * k);
    row[NOISE] += seen->noise[3 * k] / 2;
    row[DECLARED] += dot(3, shifted, jacobian) / 2;
    row[PREDICTED] += dot(posed, spread + k * m, jacobian) / 2;
    residual[k] -= dot(3, jacobian, wide->error + shift);
    for (int i = 0; i < 3; i++) add_scaled(m, spread + k * m, jacobian[i], p + (shift + i) * m);
  }
  double white = wide->distrust[0] + LASTING_TURN * row[DECLARED] * seen->squared_lever / square(seen->depth);
  for (int i = 0; i < 4; i++) {
    const double *left = spread + i / 2 * m, *right = seen->jacobian[i % 2];
    total[i] = dot(posed, left, right) + dot(3, left + shift, right) + seen->noise[i] + (i % 3 == 0) * white;
  }
  row[DISTANCE] = seen->depth;
  double volume = log(determinant(total) / determinant(seen->noise));
  if (!cholesky(2, total)) return false;
  solve_lower(2, total, 1, residual);
  double distance = dot(2, residual, residual);
  filter->log_likelihood -= (fmin(distance, filter->gate) + volume) / 2;
  if (!(distance <= filter->gate) || taken) return true;
  solve_lower(2, total, m, spread);
  for (int i = 0; i < m; i++) {
    double first = spread[i], second = spread[m + i];
    wide->error[i] += residual[0] * first + residual[1] * second;
    for (int j = 0; j < m; j++) p[i * m + j] -= first * spread[j] + second * spread[m + j];
  }
  double variance = row[NOISE] + wide->distrust[0] + wide->rays * (row[DECLARED] + wide->distrust[1]);
  row[USED] = 1;
  row[WEIGHT] = 1 / (variance * square(seen->depth));
  filter->used++;
  return true;
}

static bool apply_view(Filter *filter, const View *view, const Array *distrust, double *rows) {
  int n = filter->state.size;
  Widened wide;
  for (int k = 0; k < 2; k++) wide.distrust[k] = distrust->data[k * distrust->shape[1] + view->source];
  widen(filter->state, view, &wide);
  for (Py_ssize_t i = 0; i < view->rays.shape[0]; i++) {
    const double *ray = view->rays.data + i * RAY_COLUMNS, *keypoint = find_keypoint(&filter->keypoints, ray[0]);
    double *row = rows + i * RESIDUAL_COLUMNS;
    LinearisedRay seen;
    clear(RESIDUAL_COLUMNS, row);
    row[SOURCE] = (double)view->source;
    copy(3, row + DIRECTION, ray + 1);
    normalise(3, row + DIRECTION);
    if (!keypoint || !linearise_ray(filter->state.mean, view, ray, row + DIRECTION, keypoint, &seen)) {
      filter->log_likelihood -= filter->gate / 2;
      continue;
    }
    bool taken = false;
    for (Py_ssize_t j = 0; j < i; j++)
      taken |= view->rays.data[j * RAY_COLUMNS] == ray[0] && rows[j * RESIDUAL_COLUMNS + USED] > 0;
    if (!apply_ray(filter, &wide, &seen, taken, row)) return false;
  }
  for (int i = 0; i < n; i++) copy(n, filter->state.covariance + i * n, wide.covariance + i * wide.size);
  correct_state(filter->state, wide.error);
  return true;
}

static void propagate(Filter *filter, double until) {
  if (filter->coefficients.shape[0] != INERTIAL_COEFFICIENTS && until > filter->at) {
    propagate_constant_velocity(filter->state, filter->coefficients.data, until - filter->at);
    filter->at = until;
  }
  while (filter->at < until && filter->step < filter->steps_end) {
    double reach = fmin(until, filter->step->end);
    if (reach > filter->at) {
      propagate_inertial(filter->state, filter->coefficients.data, filter->step, reach - filter->at);
      filter->at = reach;
    }
    filter->step += filter->step->end <= until;
  }
}

static bool read_view(Pool *pool, PyObject *pair, Py_ssize_t sources, View *view) {
  PyObject *origin, *rays, *pose_covariance;
  view->pose_covariance.data = NULL;
  if (!PyArg_Parse(pair, "(n(LOOOd))", &view->source, &view->stamp_ns, &origin, &rays, &pose_covariance,
                   &view->clock_variance))
    return false;
  if (view->source < 0 || view->source >= sources) return PyErr_Format(PyExc_IndexError, "no such camera");
  return borrow_shaped(pool, origin, &view->origin, SHAPE(3)) &&
         borrow_shaped(pool, rays, &view->rays, SHAPE(-1, RAY_COLUMNS)) &&
         (pose_covariance == Py_None || borrow_shaped(pool, pose_covariance, &view->pose_covariance, SHAPE(6, 6)));
}

static bool model_fits(Py_ssize_t coefficients, int size, bool oriented) {
  if (coefficients == INERTIAL_COEFFICIENTS) return oriented && (size == 9 || size == 15);
  return coefficients == 2 && size == (oriented ? 12 : 6);
}

PyObject *kernel_advance(Pool *pool, PyObject *args) {
  PyObject *coefficients, *keypoints, *mean_object, *covariance_object, *samples, *pairs, *observations, *distrust_object;
  long long from_ns, start_ns, end_ns;
  Array mean, covariance, distrust, new_mean, new_covariance, residuals;
  Filter filter = {0};
  if (!PyArg_ParseTuple(args, "OOd(OO)L(LLOOO)O", &coefficients, &keypoints, &filter.gate, &mean_object,
                        &covariance_object, &from_ns, &start_ns, &end_ns, &samples, &pairs, &observations,
                        &distrust_object) ||
      !borrow_shaped(pool, coefficients, &filter.coefficients, SHAPE(-1)) ||
      !borrow_shaped(pool, keypoints, &filter.keypoints, SHAPE(-1, KEYPOINT_COLUMNS)) ||
      !borrow_shaped(pool, distrust_object, &distrust, SHAPE(2, -1)) ||
      !borrow_belief(pool, mean_object, covariance_object, &mean, &covariance) ||
      !(samples = hold(pool, PySequence_Tuple(samples))) || !(pairs = hold(pool, PySequence_Tuple(pairs))))
    return NULL;
  int length = (int)mean.shape[0], n = (int)covariance.shape[0];
  if (!model_fits(filter.coefficients.shape[0], n, length == n + 1))
    return PyErr_Format(PyExc_ValueError, "the belief is not of this motion model");

  Step *steps = scratch(pool, 2 * PyTuple_GET_SIZE(samples) + 2, sizeof(Step));
  View *views = steps ? scratch(pool, PyTuple_GET_SIZE(pairs), sizeof(View)) : NULL, *views_end = views;
  int step_count = views ? steps_of(samples, start_ns, end_ns, steps) : -1;
  if (step_count < 0) return NULL;
  Py_ssize_t ray_count = 0;
  for (Py_ssize_t i = 0; i < PyTuple_GET_SIZE(pairs); i++) {
    if (!read_view(pool, PyTuple_GET_ITEM(pairs, i), distrust.shape[1], views_end)) return NULL;
    if (from_ns <= views_end->stamp_ns && views_end->stamp_ns <= end_ns) ray_count += views_end++->rays.shape[0];
  }
  if (!create(pool, &new_mean, SHAPE(length)) || !create(pool, &new_covariance, SHAPE(n, n)) ||
      !create(pool, &residuals, SHAPE(ray_count, RESIDUAL_COLUMNS)))
    return NULL;
  copy(length, new_mean.data, mean.data);
  copy(n * n, new_covariance.data, covariance.data);
  filter.state = (State){n, length == n + 1, new_mean.data, new_covariance.data};
  filter.step = steps;
  filter.steps_end = steps + step_count;
  filter.at = (double)(from_ns - start_ns) * 1e-9;

  double *rows = residuals.data;
  for (const View *view = views; view < views_end; rows += view++->rays.shape[0] * RESIDUAL_COLUMNS) {
    propagate(&filter, (double)(view->stamp_ns - start_ns) * 1e-9);
    if (!apply_view(&filter, view, &distrust, rows)) return not_definite();
  }
  propagate(&filter, (double)(end_ns - start_ns) * 1e-9);
  symmetrise(n, new_covariance.data);
  return Py_BuildValue("OOOdi", new_mean.object, new_covariance.object, residuals.object, filter.log_likelihood,
                       filter.used);
}

/* The twin of `Updater.advance_readably` in update.py and of `sight` in rays.py, for the built-in models. */
#include "kernels.h"

#define MIN_COSINE 0.1
#define INERTIAL_COEFFICIENTS 7

typedef struct {
  long long stamp_ns;
  Py_ssize_t source;
  Array origin, rays, pose_covariance;
  double clock_variance;
} View;

typedef struct {
  double axes[6], depth, residual[2], jacobian[2][6], noise[4], declared[4];
} Sighting;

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

static bool sight(const double *mean, const View *view, const double *ray, const double *direction,
                  const double *keypoint, Sighting *seen) {
  double rotation[9], lever[3], offset[3], drift[2], by_camera[2][6], half[2][6];
  to_matrix(mean + 3, rotation);
  multiply(3, 3, 1, rotation, keypoint, lever);
  for (int i = 0; i < 3; i++) offset[i] = mean[i] + lever[i] - view->origin.data[i];
  double depth = seen->depth = dot(3, direction, offset);
  if (!(depth > MIN_COSINE * sqrt(dot(3, offset, offset)))) return false;
  perpendiculars(direction, seen->axes);
  ray_noise(ray, seen->axes, seen->noise);
  for (int k = 0; k < 2; k++) {
    double predicted = dot(3, seen->axes + 3 * k, offset) / depth, *by_point = seen->jacobian[k];
    seen->residual[k] = -predicted;
    for (int i = 0; i < 3; i++) by_camera[k][i] = -(by_point[i] = (seen->axes[3 * k + i] - predicted * direction[i]) / depth);
    cross(lever, by_point, by_point + 3);
    cross(by_point, offset, by_camera[k] + 3);
    seen->noise[3 * k] += keypoint[3] / square(depth);
    drift[k] = dot(3, by_point, mean + 7);
    if (view->pose_covariance.data) multiply(1, 6, 6, by_camera[k], view->pose_covariance.data, half[k]);
  }
  for (int i = 0; i < 4; i++) {
    seen->declared[i] = view->clock_variance * drift[i / 2] * drift[i % 2];
    if (view->pose_covariance.data) seen->declared[i] += dot(6, half[i / 2], by_camera[i % 2]);
  }
  return true;
}

static double determinant(const double *m) { return m[0] * m[3] - m[1] * m[2]; }

/* Adds one ray to `error` and the covariance, unless it is an outlier or its keypoint is `taken`. */
static bool apply_ray(Filter *filter, const Sighting *seen, double share, double distrust, bool taken, double *error,
                      double *row) {
  int n = filter->state.size, posed = filter->state.oriented ? 6 : 3;
  double *p = filter->state.covariance, spread[2 * n], residual[2], total[4], noise_trace = 0;
  for (int k = 0; k < 2; k++) {
    multiply(1, posed, n, seen->jacobian[k], p, spread + k * n);
    residual[k] = seen->residual[k] - dot(posed, seen->jacobian[k], error);
    add_scaled(3, row + ERROR, residual[k], seen->axes + 3 * k);
  }
  for (int i = 0; i < 4; i++) {
    bool diagonal = i % 3 == 0;
    double predicted = dot(posed, spread + i / 2 * n, seen->jacobian[i % 2]);
    double noise = seen->noise[i] + share * seen->declared[i] + (diagonal ? distrust : 0);
    total[i] = predicted + noise;
    if (!diagonal) continue;
    noise_trace += noise;
    row[NOISE] += seen->noise[i] / 2;
    row[DECLARED] += seen->declared[i] / 2;
    row[PREDICTED] += predicted / 2;
  }
  row[DISTANCE] = seen->depth;
  double volume = log(determinant(total) / determinant(seen->noise));
  if (!cholesky(2, total)) return false;
  solve_lower(2, total, 1, residual);
  double distance = dot(2, residual, residual);
  filter->log_likelihood -= (fmin(distance, filter->gate) + volume) / 2;
  if (!(distance <= filter->gate) || taken) return true;
  solve_lower(2, total, n, spread);
  for (int i = 0; i < n; i++) {
    double first = spread[i], second = spread[n + i];
    error[i] += residual[0] * first + residual[1] * second;
    for (int j = 0; j < n; j++) p[i * n + j] -= first * spread[j] + second * spread[n + j];
  }
  row[USED] = 1;
  row[WEIGHT] = 2 / (noise_trace * square(seen->depth));
  filter->used++;
  return true;
}

static bool apply_view(Filter *filter, const View *view, double distrust, double *rows) {
  Py_ssize_t count = view->rays.shape[0];
  double error[filter->state.size];
  clear(filter->state.size, error);
  for (Py_ssize_t i = 0; i < count; i++) {
    const double *ray = view->rays.data + i * RAY_COLUMNS, *keypoint = find_keypoint(&filter->keypoints, ray[0]);
    double *row = rows + i * RESIDUAL_COLUMNS;
    Sighting seen;
    clear(RESIDUAL_COLUMNS, row);
    row[SOURCE] = (double)view->source;
    copy(3, row + DIRECTION, ray + 1);
    normalise(3, row + DIRECTION);
    if (!keypoint || !sight(filter->state.mean, view, ray, row + DIRECTION, keypoint, &seen)) {
      filter->log_likelihood -= filter->gate / 2;
      continue;
    }
    bool taken = false;
    for (Py_ssize_t j = 0; j < i; j++)
      taken |= view->rays.data[j * RAY_COLUMNS] == ray[0] && rows[j * RESIDUAL_COLUMNS + USED] > 0;
    if (!apply_ray(filter, &seen, (double)count, distrust, taken, error, row)) return false;
  }
  correct_state(filter->state, error);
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
      !borrow_shaped(pool, distrust_object, &distrust, SHAPE(-1)) ||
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
    if (!read_view(pool, PyTuple_GET_ITEM(pairs, i), distrust.shape[0], views_end)) return NULL;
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
    if (!apply_view(&filter, view, distrust.data[view->source], rows)) return not_definite();
  }
  propagate(&filter, (double)(end_ns - start_ns) * 1e-9);
  symmetrise(n, new_covariance.data);
  return Py_BuildValue("OOOdi", new_mean.object, new_covariance.object, residuals.object, filter.log_likelihood,
                       filter.used);
}

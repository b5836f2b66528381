/* The twin of core/state.py. */
#include "kernels.h"

static void turn_errors(int n, const double *rotation, double *covariance) {
  double turned[9 * n];
  for (int side = 0; side < 2; side++) {
    clear(9 * n, turned);
    for (int row = 0; row < 9; row += 3) add_block(n, turned + row * n, 1, rotation, covariance + row * n);
    copy(9 * n, covariance, turned);
    if (side == 0) transpose(n, covariance);
  }
  symmetrise(n, covariance);
}

/* The covariance comes out exactly symmetric. */
static HOT void carry(State state, const double *shift, double sign) {
  if (!state.oriented) {
    symmetrise(state.size, state.covariance);
    return;
  }
  double turn[4], rotation[9];
  quaternion_exp(shift + 3, sign, turn);
  to_matrix(turn, rotation);
  state.size == USUAL_SIZE ? turn_errors(USUAL_SIZE, rotation, state.covariance) : turn_errors(state.size, rotation, state.covariance);
}

void correct_state(State state, const double *error) {
  int velocity = state.oriented ? 6 : 3;
  add_scaled(3, state.mean, 1, error);
  add_scaled(state.size - velocity, state.mean + 7, 1, error + velocity);
  if (state.oriented) {
    double turn[4];
    quaternion_exp(error + 3, 1, turn);
    quaternion_multiply(turn, state.mean + 3, state.mean + 3);
    normalise(4, state.mean + 3);
  }
  carry(state, error, 1);
}

PyObject *kernel_correct(Pool *pool, PyObject *args) {
  PyObject **given = arguments(args, 3);
  Array mean, covariance, error;
  if (!given || !copy_belief(pool, given[0], given[1], &mean, &covariance) ||
      !borrow_shaped(pool, given[2], &error, SHAPE(covariance.shape[0])))
    return NULL;
  correct_state(state_of(&mean, &covariance), error.data);
  return PyTuple_Pack(2, mean.object, covariance.object);
}

PyObject *kernel_total_variance(Pool *pool, PyObject *args) {
  PyObject **given = arguments(args, 2);
  Array covariance;
  Py_ssize_t start, stop, step;
  if (!given || !borrow_shaped(pool, given[0], &covariance, SHAPE(-1, -1))) return NULL;
  if (!PySlice_Check(given[1]) || covariance.shape[0] != covariance.shape[1])
    return PyErr_Format(PyExc_TypeError, "a square matrix and a slice are needed");
  if (PySlice_Unpack(given[1], &start, &stop, &step)) return NULL;
  Py_ssize_t n = covariance.shape[0], count = PySlice_AdjustIndices(n, &start, &stop, step);
  double total = 0;
  for (Py_ssize_t i = 0; i < count; i++) total += covariance.data[(start + i * step) * (n + 1)];
  return PyFloat_FromDouble(total);
}

PyObject *kernel_inflated(Pool *pool, PyObject *args) {
  PyObject **given = arguments(args, 5);
  Array old, other, covariance;
  if (!given || !borrow_shaped(pool, given[0], &old, SHAPE(-1, -1)) || !borrow_shaped(pool, given[1], &other, SHAPE(-1, -1)))
    return NULL;
  Py_ssize_t n = old.shape[1];
  if (old.shape[0] != n || n < 6 || n > MAX_SIZE || other.shape[0] < 3 || other.shape[1] < 3)
    return PyErr_Format(PyExc_ValueError, "an array has the wrong shape");
  double share = number_of(given[2]), variances[2] = {number_of(given[3]), number_of(given[4])};
  if (!create(pool, &covariance, 2, old.shape)) return NULL;
  copy((int)(n * n), covariance.data, old.data);
  for (int i = 0; i < 3; i++) add_scaled(3, covariance.data + i * n, share, other.data + i * other.shape[1]);
  for (int i = 0; i < 6; i++) covariance.data[i * (n + 1)] += variances[i / 3];
  return Py_NewRef(covariance.object);
}

static void minus(State state, const double *reference, double *error) {
  int velocity = state.oriented ? 6 : 3;
  for (int i = 0; i < 3; i++) error[i] = state.mean[i] - reference[i];
  if (state.oriented) quaternion_difference(state.mean + 3, reference + 3, error + 3);
  for (int i = 0; i < state.size - velocity; i++) error[velocity + i] = state.mean[7 + i] - reference[7 + i];
}

static double distance_between(int n, const double *error, const double *first, const double *second, double slack) {
  double bound[n * n], whitened[n];
  for (int i = 0; i < n * n; i++) bound[i] = first[i] + second[i];
  for (int i = 0; i < 3; i++) bound[i * n + i] += slack;
  if (!cholesky(n, bound)) return INFINITY;
  copy(n, whitened, error);
  solve_lower(n, bound, 1, whitened);
  double distance = dot(n, whitened, whitened) / 2;
  return distance < INFINITY ? distance : INFINITY;
}

PyObject *kernel_align(Pool *pool, PyObject *args) {
  PyObject **given = arguments(args, 2), *beliefs = given ? tuple_from(pool, given[0]) : NULL;
  if (!beliefs) return NULL;
  Array own_mean, mean, covariance, errors, covariances;
  Py_ssize_t count = PyTuple_GET_SIZE(beliefs);
  PyObject *first = PyTuple_GetItem(beliefs, 0), *distances = first ? hold(pool, PyList_New(count)) : NULL;
  PyObject **pair = distances ? items_of(pool, first, 2) : NULL;
  double slack = number_of(given[1]);
  if (!pair || !borrow_belief(pool, pair[0], pair[1], &own_mean, &covariance)) return NULL;
  int length = (int)own_mean.shape[0], n = (int)covariance.shape[0];
  if (!create(pool, &errors, SHAPE(count, n)) || !create(pool, &covariances, SHAPE(count, n, n))) return NULL;
  for (Py_ssize_t j = 0; j < count; j++) {
    if (!(pair = items_of(pool, PyTuple_GET_ITEM(beliefs, j), 2)) || !borrow_shaped(pool, pair[0], &mean, SHAPE(length)) ||
        !borrow_shaped(pool, pair[1], &covariance, SHAPE(n, n)))
      return NULL;
    State state = {n, length == n + 1, mean.data, covariances.data + j * n * n};
    double *error = errors.data + j * n;
    copy(n * n, state.covariance, covariance.data);
    minus(state, own_mean.data, error);
    j ? carry(state, error, -1) : symmetrise(n, state.covariance);
    PyObject *distance = PyFloat_FromDouble(j ? distance_between(n, error, covariances.data, state.covariance, slack) : 0);
    if (!distance) return NULL;
    PyList_SET_ITEM(distances, j, distance);
  }
  return PyTuple_Pack(3, errors.object, covariances.object, distances);
}

/* The sweep operator, on the lower triangle alone: half the work of an inverse by any other way, in long rows. */
static HOT bool sweep(int n, double *restrict a, double *restrict column) {
  for (int k = 0; k < n; k++) {
    if (a[k * n + k] == 0) return false;
    double scale = 1 / a[k * n + k];
    for (int i = 0; i < n; i++) column[i] = i < k ? a[k * n + i] : a[i * n + k];
    for (int i = 0; i < n; i++) add_scaled(i + 1, a + i * n, -scale * column[i], column);
    for (int i = 0; i < n; i++) *(i < k ? a + k * n + i : a + i * n + k) = scale * column[i];
    a[k * n + k] = -scale;
  }
  for (int i = 0; i < n; i++)
    for (int j = 0; j <= i; j++) a[j * n + i] = a[i * n + j] = -a[i * n + j];
  return true;
}

PyObject *kernel_symmetric_inverse(Pool *pool, PyObject *args) {
  PyObject **given = arguments(args, 1);
  Array matrices, inverses;
  if (!given || !borrow(pool, given[0], &matrices)) return NULL;
  int axes = matrices.dimensions;
  if (axes < 2 || axes > MAX_DIMENSIONS || matrices.shape[axes - 1] != matrices.shape[axes - 2])
    return PyErr_Format(PyExc_ValueError, "an array has the wrong shape");
  Py_ssize_t n = matrices.shape[axes - 1], count = 1;
  for (int axis = 0; axis < axes - 2; axis++) count *= matrices.shape[axis];
  double *column = scratch(pool, n, sizeof(double));
  if (!column || !create(pool, &inverses, axes, matrices.shape)) return NULL;
  for (Py_ssize_t i = 0; i < count; i++) {
    copy((int)(n * n), inverses.data + i * n * n, matrices.data + i * n * n);
    if (!sweep((int)n, inverses.data + i * n * n, column)) return not_definite();
  }
  return Py_NewRef(inverses.object);
}

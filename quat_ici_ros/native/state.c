/* The twin of core/state.py. */
#include "kernels.h"

static void carry(State state, const double *shift, double sign) {
  if (!state.oriented) return;
  int n = state.size;
  double turn[4], rotation[9], turned[9 * n];
  quaternion_exp(shift + 3, sign, turn);
  to_matrix(turn, rotation);
  for (int side = 0; side < 2; side++) {
    clear(9 * n, turned);
    for (int row = 0; row < 9; row += 3) add_block(n, turned + row * n, 1, rotation, state.covariance + row * n);
    copy(9 * n, state.covariance, turned);
    if (side == 0) transpose(n, state.covariance);
  }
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
  symmetrise(state.size, state.covariance);
}

PyObject *kernel_correct(Pool *pool, PyObject *args) {
  PyObject *mean_object, *covariance_object, *error_object;
  Array mean, covariance, error;
  if (!PyArg_ParseTuple(args, "OOO", &mean_object, &covariance_object, &error_object) ||
      !copy_belief(pool, mean_object, covariance_object, &mean, &covariance) ||
      !borrow_shaped(pool, error_object, &error, SHAPE(covariance.shape[0])))
    return NULL;
  correct_state(state_of(&mean, &covariance), error.data);
  return PyTuple_Pack(2, mean.object, covariance.object);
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
  PyObject *beliefs, *mean_object, *covariance_object;
  Array own_mean, mean, covariance, errors, covariances;
  double slack;
  if (!PyArg_ParseTuple(args, "Od", &beliefs, &slack) || !(beliefs = hold(pool, PySequence_Tuple(beliefs)))) return NULL;
  Py_ssize_t count = PyTuple_GET_SIZE(beliefs);
  PyObject *first = PyTuple_GetItem(beliefs, 0), *distances = first ? hold(pool, PyList_New(count)) : NULL;
  if (!distances || !PyArg_Parse(first, "(OO)", &mean_object, &covariance_object) ||
      !borrow_belief(pool, mean_object, covariance_object, &own_mean, &covariance))
    return NULL;
  int length = (int)own_mean.shape[0], n = (int)covariance.shape[0];
  if (!create(pool, &errors, SHAPE(count, n)) || !create(pool, &covariances, SHAPE(count, n, n))) return NULL;
  for (Py_ssize_t j = 0; j < count; j++) {
    if (!PyArg_Parse(PyTuple_GET_ITEM(beliefs, j), "(OO)", &mean_object, &covariance_object) ||
        !borrow_shaped(pool, mean_object, &mean, SHAPE(length)) ||
        !borrow_shaped(pool, covariance_object, &covariance, SHAPE(n, n)))
      return NULL;
    State state = {n, length == n + 1, mean.data, covariances.data + j * n * n};
    double *error = errors.data + j * n;
    copy(n * n, state.covariance, covariance.data);
    minus(state, own_mean.data, error);
    carry(state, error, -1);
    symmetrise(n, state.covariance);
    PyObject *distance = PyFloat_FromDouble(j ? distance_between(n, error, covariances.data, state.covariance, slack) : 0);
    if (!distance) return NULL;
    PyList_SET_ITEM(distances, j, distance);
  }
  return PyTuple_Pack(3, errors.object, covariances.object, distances);
}

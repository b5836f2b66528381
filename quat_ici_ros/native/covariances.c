/* The twins of calibration/online/covariances.py. Jacobians are mostly zeros, which are skipped. */
#include "kernels.h"

/* A converted copy would take the result with it. */
static bool borrow_to_write(Pool *pool, PyObject *object, Array *array, int dimensions, const Py_ssize_t *shape) {
  if (!borrow_shaped(pool, object, array, dimensions, shape)) return false;
  return array->object == object || PyErr_Format(PyExc_ValueError, "an array to write to is not of contiguous doubles");
}

static bool borrow_covariance(Pool *pool, PyObject *object, Array *P, Py_ssize_t least) {
  if (!borrow_to_write(pool, object, P, SHAPE(-1, -1))) return false;
  return (P->shape[0] == P->shape[1] && P->shape[0] >= least) || PyErr_Format(PyExc_ValueError, "an array has the wrong shape");
}

static void turn_leading(int size, const double *F, double *row) {
  double turned[size];
  multiply(size, size, 1, F, row, turned);
  copy(size, row, turned);
}

HOT PyObject *kernel_carry_errors(Pool *pool, PyObject *args) {
  PyObject **given = arguments(args, 4);
  Array P, C, F, Q;
  if (!given || !borrow_shaped(pool, given[2], &F, SHAPE(-1, -1))) return NULL;
  int size = (int)F.shape[0];
  if (F.shape[1] != size || size < 1 || size > MAX_SIZE) return PyErr_Format(PyExc_ValueError, "an array has the wrong shape");
  if (!borrow_covariance(pool, given[0], &P, size) || !borrow_to_write(pool, given[1], &C, SHAPE(-1, P.shape[0])) ||
      !borrow_shaped(pool, given[3], &Q, SHAPE(size, size)))
    return NULL;
  int n = (int)P.shape[0];
  double *moved = scratch(pool, size * n, sizeof(double));
  if (!moved) return NULL;
  for (int i = 0; i < size; i++) combine(size, n, F.data + i * size, P.data, moved + i * n);
  copy(size * n, P.data, moved);
  for (int i = 0; i < size; i++) {
    turn_leading(size, F.data, P.data + i * n);
    add_scaled(size, P.data + i * n, 1, Q.data + i * size);
  }
  for (int j = size; j < n; j++)
    for (int i = 0; i < size; i++) P.data[j * n + i] = moved[i * n + j];
  for (Py_ssize_t i = 0; i < C.shape[0]; i++) turn_leading(size, F.data, C.data + i * n);
  Py_RETURN_NONE;
}

HOT PyObject *kernel_stack_rows(Pool *pool, PyObject *args) {
  PyObject **given = arguments(args, 6);
  Array P, C, S, residual, rows;
  if (!given || !borrow_covariance(pool, given[0], &P, 1) || !borrow_to_write(pool, given[1], &C, SHAPE(-1, P.shape[0])) ||
      !borrow_to_write(pool, given[2], &S, SHAPE(C.shape[0], C.shape[0])) ||
      !borrow_to_write(pool, given[3], &residual, SHAPE(C.shape[0])) || !borrow_shaped(pool, given[5], &rows, SHAPE(-1, P.shape[0] + 1)))
    return NULL;
  long long done = integer_of(given[4]);
  int n = (int)P.shape[0], most = (int)C.shape[0], *used = scratch(pool, n, sizeof(int));
  if (!used || PyErr_Occurred()) return NULL;
  if (done < 0 || done > most - rows.shape[0]) return PyErr_Format(PyExc_ValueError, "there is no room for the rows");
  for (int i = (int)done; i < done + rows.shape[0]; i++) {
    const double *H = rows.data + (i - done) * (n + 1);
    int count = 0;
    for (int k = 0; k < n; k++)
      if (H[k] != 0) used[count++] = k;
    combine(n, n, H, P.data, C.data + i * n);
    residual.data[i] = H[n];
    for (int j = 0; j <= i; j++) {
      double sum = 0;
      for (int k = 0; k < count; k++) sum += H[used[k]] * C.data[j * n + used[k]];
      S.data[j * most + i] = S.data[i * most + j] += sum;
    }
  }
  Py_RETURN_NONE;
}

PyObject *kernel_shear_position(Pool *pool, PyObject *args) {
  PyObject **given = arguments(args, 3);
  Array P, step, weights;
  if (!given || !borrow_covariance(pool, given[0], &P, 3) || !borrow_shaped(pool, given[1], &step, SHAPE(3)) ||
      !borrow_shaped(pool, given[2], &weights, SHAPE(P.shape[0])))
    return NULL;
  int n = (int)P.shape[0];
  double *with_sum = scratch(pool, n, sizeof(double));
  if (!with_sum) return NULL;
  symmetrise(n, P.data);
  combine(n, n, weights.data, P.data, with_sum);
  /* P - a bᵀ - b aᵀ + a (wᵀ b) aᵀ, with half of the last term in each of the others. */
  add_scaled(3, with_sum, -dot(n, weights.data, with_sum) / 2, step.data);
  for (int i = 0; i < 3; i++)
    for (int j = i; j < n; j++)
      P.data[j * n + i] = P.data[i * n + j] -= step.data[i] * with_sum[j] + (j < 3 ? step.data[j] * with_sum[i] : 0);
  Py_RETURN_NONE;
}

PyObject *kernel_move_pivot(Pool *pool, PyObject *args) {
  PyObject **given = arguments(args, 4);
  Array P, values, step;
  if (!given || !borrow_to_write(pool, given[1], &values, SHAPE(-1)) || !borrow_covariance(pool, given[0], &P, values.shape[0]) ||
      !borrow_shaped(pool, given[3], &step, SHAPE(3)))
    return NULL;
  long long first = integer_of(given[2]);
  if (PyErr_Occurred()) return NULL;
  if (first < 0 || first + 6 > values.shape[0]) return PyErr_Format(PyExc_ValueError, "the state has no such camera");
  int n = (int)P.shape[0], at = (int)(n - values.shape[0] + first);
  double *shift = values.data + first, *turn = shift + 3, quaternion[4], rotation[9], turned[3], across[9], jacobian[9], by_turn[9];
  quaternion_exp(turn, 1, quaternion);
  to_matrix(quaternion, rotation);
  multiply(3, 3, 1, rotation, step.data, turned);
  skew(turned, across);
  left_jacobian(turn, jacobian);
  multiply(3, 3, 3, across, jacobian, by_turn);
  add_block(n, P.data + at * n, -1, by_turn, P.data + (at + 3) * n);
  for (int i = 0; i < n; i++) add_block(1, P.data + i * n + at, -1, by_turn, P.data + i * n + at + 3);
  for (int i = 0; i < 3; i++) shift[i] += turned[i] - step.data[i];
  Py_RETURN_NONE;
}

/* The twin of batch/equations.py. */
#include "kernels.h"

static PyObject *outside(void) {
  PyErr_SetString(PyExc_IndexError, "a column lies outside the equations");
  return NULL;
}

PyObject *kernel_add_products(Pool *pool, PyObject *args) {
  PyObject *objects[5];
  Array lower, row_starts, columns, jacobians, weights;
  if (!PyArg_ParseTuple(args, "OOOOO", objects, objects + 1, objects + 2, objects + 3, objects + 4) ||
      !borrow_shaped(pool, objects[0], &lower, SHAPE(-1)) || !borrow_shaped(pool, objects[1], &row_starts, SHAPE(-1)) ||
      !borrow_shaped(pool, objects[2], &columns, SHAPE(-1, -1)))
    return NULL;
  Py_ssize_t count = columns.shape[0], width = columns.shape[1];
  if (!borrow_shaped(pool, objects[3], &jacobians, SHAPE(count, -1, width)) ||
      !borrow_shaped(pool, objects[4], &weights, SHAPE(count)))
    return NULL;
  double *restrict sums = scratch(pool, width * width, sizeof(double));
  Py_ssize_t *places = scratch(pool, 2 * width, sizeof(Py_ssize_t)), rows = jacobians.shape[1];
  if (!sums || !places) return NULL;
  Py_ssize_t *starts = places + width;
  memset(sums, 0, (size_t)(width * width) * sizeof(double));
  for (Py_ssize_t n = 0; n < count; n++) {
    for (Py_ssize_t m = 0; m < rows; m++) {
      const double *row = jacobians.data + (n * rows + m) * width;
      for (Py_ssize_t i = 0; i < width; i++) {
        double factor = weights.data[n] * row[i];
        for (Py_ssize_t j = 0; j <= i; j++) sums[i * width + j] += factor * row[j];
      }
    }
    /* Neighbouring residuals mostly depend on the same unknowns, as an image's keypoints do. */
    const double *own = columns.data + n * width;
    if (n + 1 < count && !memcmp(own, own + width, (size_t)width * sizeof(double))) continue;
    for (Py_ssize_t i = 0; i < width; i++) {
      if (!(own[i] >= 0 && own[i] < row_starts.shape[0])) return outside();
      places[i] = (Py_ssize_t)own[i];
      double start = row_starts.data[places[i]];
      if (!(start >= 0 && start + own[i] < lower.shape[0])) return outside();
      starts[i] = (Py_ssize_t)start;
      sums[i * width + i] /= 2;
      for (Py_ssize_t j = 0; j <= i; j++) {
        lower.data[places[j] <= places[i] ? starts[i] + places[j] : starts[j] + places[i]] += sums[i * width + j];
        sums[i * width + j] = 0;
      }
    }
  }
  return Py_NewRef(lower.object);
}

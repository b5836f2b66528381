/* The twins of core/rotations.py, which broadcast the functions of rotations.h over leading axes. */
#include "kernels.h"

typedef struct {
  void (*function)(const double *first, const double *second, double *result);
  int widths[2]; /* of the arguments' last axes; the second is zero if there is only one */
  int rows, columns; /* of one result; no rows for a vector */
} Mapping;

/* Widens `shape` to take the array's leading axes too, and gives its strides along them. */
static bool broadcast(const Array *array, int width, int axes, Py_ssize_t *shape, Py_ssize_t *strides) {
  Py_ssize_t stride = width;
  bool fits = array->dimensions > 0 && array->shape[array->dimensions - 1] == width;
  for (int axis = axes - 1, own = array->dimensions - 2; fits && own >= 0; axis--, own--) {
    Py_ssize_t length = array->shape[own];
    if (length == 1) continue;
    fits = shape[axis] == 1 || shape[axis] == length;
    shape[axis] = length, strides[axis] = stride, stride *= length;
  }
  if (!fits) PyErr_SetString(PyExc_ValueError, "an array has the wrong shape");
  return fits;
}

static PyObject *mapped(Pool *pool, PyObject *args, Mapping mapping) {
  int count = mapping.widths[1] ? 2 : 1, axes = 0;
  PyObject **given = arguments(args, count);
  Array arrays[2], result;
  for (int k = 0; k < count; k++) {
    if (!given || !borrow(pool, given[k], arrays + k)) return NULL;
    if (arrays[k].dimensions - 1 > axes) axes = arrays[k].dimensions - 1;
  }
  if (axes + 2 > MAX_DIMENSIONS) return PyErr_Format(PyExc_ValueError, "an array has too many axes");
  Py_ssize_t shape[MAX_DIMENSIONS], strides[2][MAX_DIMENSIONS] = {{0}}, index[MAX_DIMENSIONS] = {0}, total = 1;
  for (int axis = 0; axis < axes; axis++) shape[axis] = 1;
  for (int k = 0; k < count; k++)
    if (!broadcast(arrays + k, mapping.widths[k], axes, shape, strides[k])) return NULL;
  for (int axis = 0; axis < axes; axis++) total *= shape[axis];
  int dimensions = axes, size = (mapping.rows ? mapping.rows : 1) * mapping.columns;
  if (mapping.rows) shape[dimensions++] = mapping.rows;
  shape[dimensions++] = mapping.columns;
  if (!create(pool, &result, dimensions, shape)) return NULL;
  for (Py_ssize_t i = 0; i < total; i++) {
    const double *from[2] = {arrays[0].data, arrays[count - 1].data};
    for (int axis = 0; axis < axes; axis++)
      for (int k = 0; k < 2; k++) from[k] += index[axis] * strides[k][axis];
    mapping.function(from[0], from[1], result.data + i * size);
    for (int axis = axes - 1; axis >= 0 && ++index[axis] == shape[axis]; axis--) index[axis] = 0;
  }
  return Py_NewRef(result.object);
}

static void one_skew(const double *v, const double *Py_UNUSED(none), double *matrix) { skew(v, matrix); }
static void one_exp(const double *v, const double *Py_UNUSED(none), double *q) { quaternion_exp(v, 1, q); }
static void one_log(const double *q, const double *Py_UNUSED(none), double *v) { quaternion_log(q, v); }
static void one_matrix(const double *q, const double *Py_UNUSED(none), double *matrix) { to_matrix(q, matrix); }
static void one_jacobian(const double *v, const double *Py_UNUSED(none), double *matrix) { left_jacobian(v, matrix); }

static void one_rotated(const double *q, const double *v, double *result) {
  double matrix[9];
  to_matrix(q, matrix);
  multiply(3, 3, 1, matrix, v, result);
}

PyObject *kernel_skew(Pool *pool, PyObject *args) { return mapped(pool, args, (Mapping){one_skew, {3}, 3, 3}); }
PyObject *kernel_exp(Pool *pool, PyObject *args) { return mapped(pool, args, (Mapping){one_exp, {3}, 0, 4}); }
PyObject *kernel_log(Pool *pool, PyObject *args) { return mapped(pool, args, (Mapping){one_log, {4}, 0, 3}); }
PyObject *kernel_to_matrix(Pool *pool, PyObject *args) { return mapped(pool, args, (Mapping){one_matrix, {4}, 3, 3}); }
PyObject *kernel_rotate(Pool *pool, PyObject *args) { return mapped(pool, args, (Mapping){one_rotated, {4, 3}, 0, 3}); }
PyObject *kernel_multiply(Pool *pool, PyObject *args) { return mapped(pool, args, (Mapping){quaternion_multiply, {4, 4}, 0, 4}); }
PyObject *kernel_difference(Pool *pool, PyObject *args) { return mapped(pool, args, (Mapping){quaternion_difference, {4, 4}, 0, 3}); }
PyObject *kernel_left_jacobian(Pool *pool, PyObject *args) { return mapped(pool, args, (Mapping){one_jacobian, {3}, 3, 3}); }

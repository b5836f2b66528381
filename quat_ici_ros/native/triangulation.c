/* The twin of filtering/triangulation.py. */
#include "kernels.h"

PyObject *kernel_triangulation_covariance(Pool *pool, PyObject *args) {
  PyObject *cameras;
  Array covariance;
  double damping, pull[9] = {0}, half[9];
  if (!PyArg_ParseTuple(args, "Od", &cameras, &damping) || !(cameras = hold(pool, PySequence_Tuple(cameras))) ||
      !create(pool, &covariance, SHAPE(3, 3)))
    return NULL;
  double information[9] = {damping, 0, 0, 0, damping, 0, 0, 0, damping};
  for (Py_ssize_t c = 0; c < PyTuple_GET_SIZE(cameras); c++) {
    double weight, variance, d[3];
    if (!PyArg_Parse(PyTuple_GET_ITEM(cameras, c), "(dd(ddd))", &weight, &variance, d, d + 1, d + 2)) return NULL;
    for (int i = 0; i < 9; i++) {
      double across = (i % 4 == 0) - d[i / 3] * d[i % 3];
      information[i] += weight * across;
      pull[i] += square(weight) * variance * across;
    }
  }
  if (!invert_definite(3, information)) return not_definite();
  multiply(3, 3, 3, information, pull, half);
  multiply(3, 3, 3, half, information, covariance.data);
  symmetrise(3, covariance.data);
  return Py_NewRef(covariance.object);
}

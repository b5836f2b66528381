/* The twin of `uniform_at` in simulation/links.py. */
#include "kernels.h"

PyObject *kernel_uniform_at(Pool *pool, PyObject *args) {
  PyObject **given = arguments(args, 2), *position = given ? hold(pool, PyNumber_Long(given[1])) : NULL;
  if (!position) return NULL;
  uint64_t bits = PyLong_AsUnsignedLongLongMask(position) * 0x9E3779B97F4A7C15u;
  bits += PyLong_AsUnsignedLongLongMask(given[0]);
  bits = (bits ^ (bits >> 30)) * 0xBF58476D1CE4E5B9u;
  bits = (bits ^ (bits >> 27)) * 0x94D049BB133111EBu;
  return PyFloat_FromDouble((double)((bits ^ (bits >> 31)) >> 11) * 0x1p-53);
}

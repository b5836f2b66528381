/* The Python side. Arrays pass by the buffer protocol, so one build serves every numpy version. */
#include "kernels.h"

static PyObject *numpy_empty, *numpy_array, *linalg_error;

PyObject *hold(Pool *pool, PyObject *new_reference) {
  if (!new_reference) return NULL;
  int failed = PyList_Append(pool->held, new_reference);
  Py_DECREF(new_reference);
  return failed ? NULL : new_reference;
}

/* The data outlives the buffer, because only numpy arrays get here and the pool holds them. */
static bool describe(PyObject *object, Array *array) {
  Py_buffer buffer;
  if (PyObject_GetBuffer(object, &buffer, PyBUF_C_CONTIGUOUS | PyBUF_FORMAT)) return false;
  bool usable = !strcmp(buffer.format, "d") && (uintptr_t)buffer.buf % sizeof(double) == 0;
  *array = (Array){object, buffer.buf, buffer.ndim, {0, 0, 0}};
  for (int i = 0; i < buffer.ndim && i < 3; i++) array->shape[i] = buffer.shape[i];
  PyBuffer_Release(&buffer);
  return usable;
}

bool borrow(Pool *pool, PyObject *object, Array *array) {
  if (!strcmp(Py_TYPE(object)->tp_name, "numpy.ndarray") && describe(object, array))
    return PyList_Append(pool->held, object) == 0;
  PyErr_Clear();
  PyObject *converted = hold(pool, PyObject_CallFunction(numpy_array, "Os", object, "d"));
  if (converted && !describe(converted, array)) {
    PyErr_Clear();
    converted = hold(pool, PyObject_CallMethod(converted, "copy", "s", "C"));
    return converted && describe(converted, array);
  }
  return converted != NULL;
}

bool borrow_shaped(Pool *pool, PyObject *object, Array *array, int dimensions, const Py_ssize_t *shape) {
  if (!borrow(pool, object, array)) return false;
  bool fits = array->dimensions == dimensions;
  for (int i = 0; fits && i < dimensions; i++) fits = shape[i] < 0 || shape[i] == array->shape[i];
  if (!fits) PyErr_SetString(PyExc_ValueError, "an array has the wrong shape");
  return fits;
}

bool borrow_belief(Pool *pool, PyObject *mean_object, PyObject *covariance_object, Array *mean, Array *covariance) {
  if (!borrow_shaped(pool, mean_object, mean, SHAPE(-1))) return false;
  if (!borrow_shaped(pool, covariance_object, covariance, SHAPE(-1, -1))) return false;
  Py_ssize_t length = mean->shape[0], size = covariance->shape[0];
  if (length >= 10 && size <= MAX_SIZE && covariance->shape[1] == size && (length == size + 1 || length == size + 4))
    return true;
  PyErr_SetString(PyExc_ValueError, "the mean and covariance are not those of one state of at most 64 errors");
  return false;
}

bool create(Pool *pool, Array *array, int dimensions, const Py_ssize_t *shape) {
  Py_ssize_t padded[3] = {0, 0, 0};
  memcpy(padded, shape, (size_t)dimensions * sizeof(Py_ssize_t));
  const char *format = dimensions == 1 ? "n" : dimensions == 2 ? "((nn))" : "((nnn))";
  PyObject *object = hold(pool, PyObject_CallFunction(numpy_empty, format, padded[0], padded[1], padded[2]));
  return object && describe(object, array);
}

bool copy_belief(Pool *pool, PyObject *mean_object, PyObject *covariance_object, Array *mean, Array *covariance) {
  Array old_mean, old_covariance;
  if (!borrow_belief(pool, mean_object, covariance_object, &old_mean, &old_covariance) ||
      !create(pool, mean, 1, old_mean.shape) || !create(pool, covariance, 2, old_covariance.shape))
    return false;
  copy((int)mean->shape[0], mean->data, old_mean.data);
  copy((int)(covariance->shape[0] * covariance->shape[1]), covariance->data, old_covariance.data);
  return true;
}

void *scratch(Pool *pool, Py_ssize_t count, size_t each) {
  PyObject *bytes = hold(pool, PyByteArray_FromStringAndSize(NULL, (count + 1) * (Py_ssize_t)each));
  return bytes ? PyByteArray_AS_STRING(bytes) : NULL;
}

PyObject *not_definite(void) {
  PyErr_SetString(linalg_error, "a covariance is not positive definite");
  return NULL;
}

static PyObject *with_pool(PyObject *(*kernel)(Pool *, PyObject *), PyObject *args) {
  Pool pool = {PyList_New(0)};
  PyObject *result = pool.held ? kernel(&pool, args) : NULL;
  Py_XDECREF(pool.held);
  return result;
}

#define DEFINE(name) \
  static PyObject *call_##name(PyObject *Py_UNUSED(module), PyObject *args) { return with_pool(kernel_##name, args); }
KERNELS(DEFINE)

#define ENTRY(name) {#name, call_##name, METH_VARARGS, "The compiled twin of the numpy function of this name."},
static PyMethodDef methods[] = {KERNELS(ENTRY){NULL, NULL, 0, NULL}};
static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_kernels", .m_size = -1, .m_methods = methods};

static PyObject *import_from(const char *module_name, const char *name) {
  PyObject *module = PyImport_ImportModule(module_name);
  PyObject *attribute = module ? PyObject_GetAttrString(module, name) : NULL;
  Py_XDECREF(module);
  return attribute;
}

PyMODINIT_FUNC PyInit__kernels(void) {
  if (!(numpy_empty = import_from("numpy", "empty")) || !(numpy_array = import_from("numpy", "array"))) return NULL;
  if (!(linalg_error = import_from("numpy.linalg", "LinAlgError"))) return NULL;
  return PyModule_Create(&definition);
}

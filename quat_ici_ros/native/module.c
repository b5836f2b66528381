/* The Python side. It needs none of numpy's headers, so one build serves every numpy version. */
#include "kernels.h"

/* How an array begins in numpy 1 and 2. To read that is several times quicker than the buffer protocol, which is left
 * for unusual arrays, and for a numpy that fails `knows_layout`. */
typedef struct {
  PyObject_HEAD
  char *data;
  int dimensions;
  Py_ssize_t *shape, *strides;
  PyObject *base, *dtype;
} Layout;

static PyObject *numpy_empty, *numpy_array, *linalg_error, *float_dtype;
static PyTypeObject *array_type;
static bool is_layout_known;

/* `PyArray_NewFromDescr`, which takes half the time of a call to `numpy.empty`. NULL for a numpy of another ABI. */
static PyObject *(*new_array)(PyTypeObject *, PyObject *, int, const Py_ssize_t *, const Py_ssize_t *, void *, int, PyObject *);

PyObject *hold(Pool *pool, PyObject *new_reference) {
  if (!new_reference) return NULL;
  if (pool->count < POOL_SIZE) return pool->held[pool->count++] = new_reference;
  int failed = !(pool->more || (pool->more = PyList_New(0))) || PyList_Append(pool->more, new_reference);
  Py_DECREF(new_reference);
  return failed ? NULL : new_reference;
}

PyObject **arguments(PyObject *args, int count) {
  if (PyTuple_GET_SIZE(args) == count) return ((PyTupleObject *)args)->ob_item;
  if (!PyErr_Occurred()) PyErr_Format(PyExc_TypeError, "%d values are needed, not %zd", count, PyTuple_GET_SIZE(args));
  return NULL;
}

PyObject *tuple_from(Pool *pool, PyObject *sequence) {
  return PyErr_Occurred() ? NULL : hold(pool, PyTuple_Check(sequence) ? Py_NewRef(sequence) : PySequence_Tuple(sequence));
}

PyObject **items_of(Pool *pool, PyObject *sequence, int count) {
  PyObject *tuple = PyTuple_Check(sequence) ? sequence : tuple_from(pool, sequence);
  return tuple ? arguments(tuple, count) : NULL;
}

PyObject *item_at(Pool *pool, PyObject *sequence, Py_ssize_t index) {
  return PyErr_Occurred() ? NULL : hold(pool, PySequence_GetItem(sequence, index));
}

static bool describe_by_layout(PyObject *object, Array *array) {
  const Layout *layout = (const Layout *)object;
  if (layout->dtype != float_dtype || layout->dimensions > MAX_DIMENSIONS || (uintptr_t)layout->data % sizeof(double)) return false;
  *array = (Array){object, (double *)layout->data, layout->dimensions, {0, 0, 0}};
  Py_ssize_t stride = sizeof(double);
  for (int i = layout->dimensions - 1; i >= 0; i--) {
    if (layout->strides[i] != stride) return false;
    stride *= array->shape[i] = layout->shape[i];
  }
  return true;
}

/* The data outlives the buffer, because only numpy arrays get here and the pool holds them. */
static bool describe(PyObject *object, Array *array) {
  if (is_layout_known && describe_by_layout(object, array)) return true;
  Py_buffer buffer;
  if (PyObject_GetBuffer(object, &buffer, PyBUF_C_CONTIGUOUS | PyBUF_FORMAT)) return false;
  bool usable = !strcmp(buffer.format, "d") && (uintptr_t)buffer.buf % sizeof(double) == 0;
  *array = (Array){object, buffer.buf, buffer.ndim, {0, 0, 0}};
  for (int i = 0; i < buffer.ndim && i < MAX_DIMENSIONS; i++) array->shape[i] = buffer.shape[i];
  PyBuffer_Release(&buffer);
  return usable;
}

bool borrow(Pool *pool, PyObject *object, Array *array) {
  if (PyErr_Occurred()) return false;
  if (Py_IS_TYPE(object, array_type) && describe(object, array)) return hold(pool, Py_NewRef(object));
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

static PyObject *empty(int dimensions, const Py_ssize_t *shape) {
  if (new_array) return new_array(array_type, Py_NewRef(float_dtype), dimensions, shape, NULL, NULL, 0, NULL);
  PyObject *lengths[dimensions];
  for (int i = 0; i < dimensions; i++) lengths[i] = PyLong_FromSsize_t(shape[i]);
  return PyObject_CallFunction(numpy_empty, "(N)", new_record(NULL, dimensions, lengths));
}

bool create(Pool *pool, Array *array, int dimensions, const Py_ssize_t *shape) {
  PyObject *object = PyErr_Occurred() ? NULL : hold(pool, empty(dimensions, shape));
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
  PyObject *bytes = hold(pool, PyBytes_FromStringAndSize(NULL, (count + 1) * (Py_ssize_t)each));
  return bytes ? PyBytes_AS_STRING(bytes) : NULL;
}

PyObject *not_definite(void) {
  if (!PyErr_Occurred()) PyErr_SetString(linalg_error, "a covariance is not positive definite");
  return NULL;
}

static PyObject *with_pool(PyObject *(*kernel)(Pool *, PyObject *), PyObject *args) {
  Pool pool;
  pool.count = 0, pool.more = NULL;
  PyObject *result = kernel(&pool, args);
  if (PyErr_Occurred()) Py_CLEAR(result);
  for (int i = 0; i < pool.count; i++) Py_DECREF(pool.held[i]);
  Py_XDECREF(pool.more);
  return result;
}

#define DEFINE(name) \
  static PyObject *call_##name(PyObject *Py_UNUSED(module), PyObject *args) { return with_pool(kernel_##name, args); }
KERNELS(DEFINE)

#define ENTRY(name) {#name, call_##name, METH_VARARGS, "The compiled twin of the numpy function of this name."},
static PyMethodDef methods[] = {KERNELS(ENTRY){NULL, NULL, 0, NULL}};
static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_kernels", .m_size = -1, .m_methods = methods};

PyObject *import_from(const char *module_name, const char *name) {
  PyObject *module = PyImport_ImportModule(module_name);
  PyObject *attribute = module ? PyObject_GetAttrString(module, name) : NULL;
  Py_XDECREF(module);
  return attribute;
}

/* Whether an array shows the same by its layout as by the buffer protocol. */
static bool knows_layout(PyObject *probe) {
  const Layout *layout = (const Layout *)probe;
  Array told, read;
  return array_type->tp_basicsize >= (Py_ssize_t)sizeof(Layout) && describe(probe, &told) && layout->data == (char *)told.data &&
         layout->dimensions == 2 && describe_by_layout(probe, &read) && !memcmp(read.shape, told.shape, sizeof told.shape);
}

/* numpy's table of C functions has the same places in its versions 1 and 2. */
static void find_new_array(void) {
  enum { ABI_VERSION = 0, ARRAY_TYPE = 2, NEW_FROM_DESCRIPTOR = 94 };
  PyObject *module = PyObject_GetAttrString(numpy_empty, "__self__");
  PyObject *capsule = module ? PyObject_GetAttrString(module, "_ARRAY_API") : NULL;
  void **table = capsule ? PyCapsule_GetPointer(capsule, NULL) : NULL;
  unsigned version = table ? ((unsigned (*)(void))table[ABI_VERSION])() : 0;
  if ((version == 0x01000009 || version == 0x02000000) && table[ARRAY_TYPE] == array_type) new_array = table[NEW_FROM_DESCRIPTOR];
  Py_XDECREF(capsule);
  Py_XDECREF(module);
  PyErr_Clear();
}

PyMODINIT_FUNC PyInit__kernels(void) {
  if (!(numpy_empty = import_from("numpy", "empty")) || !(numpy_array = import_from("numpy", "array"))) return NULL;
  if (!(linalg_error = import_from("numpy.linalg", "LinAlgError"))) return NULL;
  PyObject *probe = PyObject_CallFunction(numpy_empty, "((ii))", 2, 3);
  if (!probe) return NULL;
  array_type = (PyTypeObject *)Py_NewRef(Py_TYPE(probe));
  is_layout_known = (float_dtype = PyObject_GetAttrString(probe, "dtype")) && knows_layout(probe);
  Py_DECREF(probe);
  if (is_layout_known) find_new_array();
  return PyErr_Occurred() ? NULL : PyModule_Create(&definition);
}

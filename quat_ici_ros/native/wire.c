/* The twins of `sound_prior_body`, `packed_factor` and `packed_rays` in nodes/transport/wire.py. */
#include "kernels.h"

#define MAX_VIEWS 64
#define MAX_RAYS 256

/* Little-endian CDR. A read past the end gives zeros, and is noticed afterwards. */
typedef struct {
  const char *data;
  Py_ssize_t size, offset;
} Cursor;

static void take(Cursor *cursor, void *value, Py_ssize_t size) {
  cursor->offset += (size - (cursor->offset + size - 4) % size) % size;
  if (cursor->offset + size <= cursor->size) memcpy(value, cursor->data + cursor->offset, size);
  else memset(value, 0, size);
  cursor->offset += size;
}

#define READER(name, type) \
  static type name(Cursor *cursor) { \
    type value; \
    take(cursor, &value, sizeof value); \
    return value; \
  }
READER(take_byte, uint8_t)
READER(take_count, uint32_t)
READER(take_int, int32_t)
READER(take_float, float)
READER(take_double, double)

static long long take_stamp(Cursor *cursor) {
  long long seconds = take_int(cursor);
  return seconds * 1000000000 + take_count(cursor);
}

/* Each of these gives a borrowed object, or NULL: with no exception if the message is at fault. */
static PyObject *take_belief(Pool *pool, Cursor *cursor) {
  Array mean, covariance;
  uint32_t length = take_count(cursor);
  if (length > MAX_SIZE || !create(pool, &mean, SHAPE(length))) return NULL;
  for (uint32_t i = 0; i < length; i++) mean.data[i] = take_double(cursor);
  uint32_t entries = take_count(cursor), size = (uint32_t)sqrt(2.0 * entries);
  if (!length && !entries) return Py_None;
  if (size < 2 || size > MAX_SIZE || size * (size + 1) != 2 * entries || !create(pool, &covariance, SHAPE(size, size))) return NULL;
  double factor[MAX_SIZE * (MAX_SIZE + 1) / 2];
  for (uint32_t i = 0; i < entries; i++)
    if (!isfinite(factor[i] = take_float(cursor))) return NULL;
  for (uint32_t i = 0; i < size; i++) {
    const double *row = factor + i * (i + 1) / 2;
    if (row[i] <= 0) return NULL;
    for (uint32_t j = 0; j <= i; j++)
      covariance.data[i * size + j] = covariance.data[j * size + i] = dot(j + 1, row, factor + j * (j + 1) / 2);
  }
  return hold(pool, PyTuple_Pack(2, mean.object, covariance.object));
}

static PyObject *take_view(Pool *pool, Cursor *cursor) {
  Array origin, rays, pose = {.object = Py_None};
  long long stamp_ns = take_stamp(cursor);
  if (!create(pool, &origin, SHAPE(3))) return NULL;
  for (int i = 0; i < 3; i++) origin.data[i] = take_double(cursor);
  double clock_variance = take_float(cursor);
  uint32_t entries = take_count(cursor);
  if (entries && (entries != 21 || !create(pool, &pose, SHAPE(6, 6)))) return NULL;
  for (int i = 0; entries && i < 6; i++)
    for (int j = 0; j <= i; j++) pose.data[6 * i + j] = pose.data[6 * j + i] = take_float(cursor);
  uint32_t count = take_count(cursor);
  if (count > MAX_RAYS || !create(pool, &rays, SHAPE(count, RAY_COLUMNS))) return NULL;
  for (uint32_t i = 0; i < count * RAY_COLUMNS; i++) rays.data[i] = i % RAY_COLUMNS ? (double)take_float(cursor) : take_int(cursor);
  return hold(pool, Py_BuildValue("LOOOd", stamp_ns, origin.object, rays.object, pose.object, clock_variance));
}

PyObject *kernel_sound_prior_body(Pool *pool, PyObject *args) {
  Cursor cursor;
  PyObject *bytes, *belief, *views;
  if (!PyArg_ParseTuple(args, "Sn", &bytes, &cursor.offset)) return NULL;
  cursor.data = PyBytes_AS_STRING(bytes), cursor.size = PyBytes_GET_SIZE(bytes);
  if (!PY_LITTLE_ENDIAN || cursor.offset < 4 || cursor.offset > cursor.size || memcmp(cursor.data, "\0\1", 2)) Py_RETURN_NONE;
  if (!(belief = take_belief(pool, &cursor))) Py_RETURN_NONE;
  PyObject *heading_known = take_byte(&cursor) ? Py_True : Py_False;
  double support = take_float(&cursor);
  long long support_ns = take_stamp(&cursor), last_seen_ns = take_stamp(&cursor);
  double calibration_variance = take_float(&cursor);
  uint32_t count = take_count(&cursor);
  if (count > MAX_VIEWS || !(views = hold(pool, PyList_New(0)))) Py_RETURN_NONE;
  for (uint32_t i = 0; i < count; i++) {
    PyObject *view = take_view(pool, &cursor);
    if (!view || cursor.offset > cursor.size || PyList_Append(views, view)) Py_RETURN_NONE;
  }
  if (cursor.offset > cursor.size) Py_RETURN_NONE;
  return Py_BuildValue("OO(OdLLd)n", belief, views, heading_known, support, last_seen_ns, support_ns, calibration_variance, cursor.offset);
}

static void put(char **place, const void *value) {
  for (int i = 0; i < 4; i++) *(*place)++ = ((const char *)value)[PY_LITTLE_ENDIAN ? i : 3 - i];
}

PyObject *kernel_packed_factor(Pool *pool, PyObject *args) {
  Array covariance;
  PyObject **given = arguments(args, 1);
  if (!given || !borrow_shaped(pool, given[0], &covariance, SHAPE(-1, -1))) return NULL;
  int size = (int)covariance.shape[0];
  double *factor = covariance.shape[1] == size ? scratch(pool, size * size, sizeof(double)) : NULL;
  if (factor) copy(size * size, factor, covariance.data);
  if (!factor || !cholesky(size, factor)) return not_definite();
  PyObject *packed = PyBytes_FromStringAndSize(NULL, 2 * size * (size + 1));
  char *place = packed ? PyBytes_AS_STRING(packed) : NULL;
  for (int i = 0; place && i < size; i++)
    for (int j = 0; j <= i; j++) put(&place, &(float){(float)factor[i * size + j]});
  return packed;
}

PyObject *kernel_packed_rays(Pool *pool, PyObject *args) {
  Array rays;
  PyObject **given = arguments(args, 1);
  if (!given || !borrow_shaped(pool, given[0], &rays, SHAPE(-1, RAY_COLUMNS))) return NULL;
  PyObject *packed = PyBytes_FromStringAndSize(NULL, 4 * rays.shape[0] * RAY_COLUMNS);
  char *place = packed ? PyBytes_AS_STRING(packed) : NULL;
  for (Py_ssize_t i = 0; place && i < rays.shape[0] * RAY_COLUMNS; i++) {
    if (i % RAY_COLUMNS) put(&place, &(float){(float)rays.data[i]});
    else put(&place, &(int32_t){fabs(rays.data[i]) <= INT32_MAX ? (int32_t)rays.data[i] : INT32_MIN});
  }
  return packed;
}

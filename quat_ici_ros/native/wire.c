/* The twins of `sound_imu`, `sound_prior`, `packed_doubles` and `packed_prior` in nodes/transport/wire.py. */
#include "kernels.h"

#define TWIN "quat_ici_ros.nodes.transport.wire"
#define NS_PER_S 1000000000LL
#define MAX_TEXT_BYTES 1024
#define POSE_ENTRIES 21 /* of a 6 by 6 triangle */

/* Each number is aligned to its own size, counted from the fifth byte. */
static inline Py_ssize_t aligned(Py_ssize_t offset, Py_ssize_t size) { return offset + ((4 - offset) & (size - 1)); }

/* Little-endian CDR. A read past the end gives zeros, and is noticed afterwards. */
typedef struct {
  const char *data;
  Py_ssize_t size, offset;
} Cursor;

static inline void take(Cursor *cursor, void *value, Py_ssize_t size) {
  cursor->offset = aligned(cursor->offset, size);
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
READER(take_long, uint64_t)
READER(take_int, int32_t)
READER(take_float, float)
READER(take_double, double)

static long long take_stamp(Cursor *cursor) {
  long long seconds = take_int(cursor);
  return seconds * NS_PER_S + take_count(cursor);
}

/* Passes over a string, and gives its length with its final zero. */
static Py_ssize_t skip_text(Cursor *cursor) {
  uint32_t length = take_count(cursor);
  Py_ssize_t within = length < (size_t)cursor->size ? (Py_ssize_t)length : cursor->size;
  cursor->offset += within;
  return within;
}

/* Reads the header of the one argument. False if that is not little-endian, or with an exception if it is not bytes. */
static bool open_message(PyObject *args, Cursor *cursor, long long *stamp_ns) {
  PyObject **given = arguments(args, 1);
  char *data;
  if (!given || PyBytes_AsStringAndSize(given[0], &data, &cursor->size)) return false;
  if (!PY_LITTLE_ENDIAN || cursor->size < 4 || memcmp(data, "\0\1", 2)) return false;
  cursor->data = data, cursor->offset = 4;
  *stamp_ns = take_stamp(cursor);
  skip_text(cursor);
  return true;
}

PyObject *kernel_sound_imu(Pool *Py_UNUSED(pool), PyObject *args) {
  enum { ANGULAR_RATE = 13, SPECIFIC_FORCE = 25, NUMBERS = 37 };
  Cursor cursor;
  long long stamp_ns;
  double numbers[NUMBERS];
  if (!open_message(args, &cursor, &stamp_ns)) Py_RETURN_NONE;
  for (int i = 0; i < NUMBERS; i++) numbers[i] = take_double(&cursor);
  if (cursor.offset > cursor.size) Py_RETURN_NONE;
  return RECORD(NULL, PyLong_FromLongLong(stamp_ns), tuple_of(3, numbers + ANGULAR_RATE), tuple_of(3, numbers + SPECIFIC_FORCE));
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
  return hold(pool, RECORD(GLOBAL(Belief), Py_NewRef(mean.object), Py_NewRef(covariance.object)));
}

static PyObject *take_view(Pool *pool, Cursor *cursor) {
  Array origin, rays, pose = {.object = Py_None};
  long long stamp_ns = take_stamp(cursor);
  if (!create(pool, &origin, SHAPE(3))) return NULL;
  for (int i = 0; i < 3; i++) origin.data[i] = take_double(cursor);
  double clock_variance = take_float(cursor);
  uint32_t entries = take_count(cursor);
  if (entries && (entries != POSE_ENTRIES || !create(pool, &pose, SHAPE(6, 6)))) return NULL;
  for (int i = 0; entries && i < 6; i++)
    for (int j = 0; j <= i; j++) pose.data[6 * i + j] = pose.data[6 * j + i] = take_float(cursor);
  uint32_t count = take_count(cursor);
  if (count > CONSTANT(MAX_RAYS_PER_VIEW) || !create(pool, &rays, SHAPE(count, RAY_COLUMNS))) return NULL;
  for (uint32_t i = 0; i < count * RAY_COLUMNS; i++) rays.data[i] = i % RAY_COLUMNS ? (double)take_float(cursor) : take_int(cursor);
  return hold(pool, RECORD(GLOBAL(View), PyLong_FromLongLong(stamp_ns), Py_NewRef(origin.object), Py_NewRef(rays.object),
                           Py_NewRef(pose.object), PyFloat_FromDouble(clock_variance)));
}

static PyObject *take_name(Pool *pool, Cursor *cursor) {
  Py_ssize_t length = skip_text(cursor);
  if (length > MAX_TEXT_BYTES || cursor->offset > cursor->size) return NULL;
  return hold(pool, PyUnicode_DecodeUTF8(cursor->data + cursor->offset - length, length ? length - 1 : 0, "replace"));
}

PyObject *kernel_sound_prior(Pool *pool, PyObject *args) {
  Cursor cursor;
  long long stamp_ns;
  PyObject *camera, *belief, *views;
  if (!open_message(args, &cursor, &stamp_ns) || !(camera = take_name(pool, &cursor))) Py_RETURN_NONE;
  uint64_t fingerprint = take_long(&cursor);
  if (!(belief = take_belief(pool, &cursor))) Py_RETURN_NONE;
  bool heading_known = take_byte(&cursor);
  double support = take_float(&cursor);
  long long support_ns = take_stamp(&cursor), last_seen_ns = take_stamp(&cursor);
  double calibration_variance = take_float(&cursor);
  uint32_t count = take_count(&cursor);
  if (count > CONSTANT(MAX_VIEWS_PER_PRIOR) || !(views = hold(pool, PyTuple_New(count)))) Py_RETURN_NONE;
  for (uint32_t i = 0; i < count; i++) {
    PyObject *view = take_view(pool, &cursor);
    if (!view || cursor.offset > cursor.size) Py_RETURN_NONE;
    PyTuple_SET_ITEM(views, i, Py_NewRef(view));
  }
  if (cursor.offset > cursor.size) Py_RETURN_NONE;
  PyObject *blank = GLOBAL(_BLANK_PRIOR);
  PyObject *prior = RECORD(GLOBAL(Prior), Py_NewRef(camera), PyLong_FromUnsignedLongLong(fingerprint), PyLong_FromLongLong(stamp_ns),
                           Py_NewRef(belief), Py_NewRef(views), PyBool_FromLong(heading_known), PyFloat_FromDouble(support),
                           PyLong_FromLongLong(last_seen_ns), PyLong_FromLongLong(support_ns), PyFloat_FromDouble(calibration_variance),
                           Py_NewRef(GET(blank, observations)), Py_NewRef(GET(blank, dynamics)), Py_NewRef(GET(blank, compensation)));
  return RECORD(NULL, prior, PyLong_FromSsize_t(cursor.offset));
}

/* A message that grows. What cannot be sent makes it unsound, which is noticed afterwards. */
typedef struct {
  Pool *pool;
  char *data;
  Py_ssize_t room, offset;
  bool is_sound;
  char first[2048]; /* its place while it is small */
} Writer;

static inline void put(Writer *writer, const void *value, Py_ssize_t size) {
  Py_ssize_t start = aligned(writer->offset, size);
  if (start + size > writer->room) {
    char *larger = scratch(writer->pool, 2 * (start + size), 1);
    if (!larger) return;
    writer->data = memcpy(larger, writer->data, writer->offset), writer->room = 2 * (start + size);
  }
  while (writer->offset < start) writer->data[writer->offset++] = 0;
  memcpy(writer->data + start, value, size);
  writer->offset += size;
}

#define PUT(writer, type, value) put(writer, &(type){(type)(value)}, sizeof(type))

static void put_float(Writer *writer, double value) {
  writer->is_sound &= isfinite((float)value) || !isfinite(value);
  PUT(writer, float, value);
}

static void put_stamp(Writer *writer, PyObject *stamp) {
  int overflow = 0;
  long long stamp_ns = PyErr_Occurred() ? 0 : PyLong_AsLongLongAndOverflow(stamp, &overflow);
  long long seconds = stamp_ns / NS_PER_S - (stamp_ns % NS_PER_S < 0);
  writer->is_sound &= !overflow && seconds >= INT32_MIN && seconds <= INT32_MAX;
  PUT(writer, int32_t, seconds);
  PUT(writer, uint32_t, (stamp_ns % NS_PER_S + NS_PER_S) % NS_PER_S);
}

/* A stamp, and then strings that are packed already. False with an exception set. */
static bool start_message(Writer *writer, Pool *pool, PyObject *stamp, PyObject *names) {
  char *bytes;
  Py_ssize_t length;
  if (PyBytes_AsStringAndSize(names, &bytes, &length)) return false;
  writer->pool = pool, writer->is_sound = PY_LITTLE_ENDIAN;
  writer->data = memcpy(writer->first, "\0\1\0\0", 4), writer->room = sizeof writer->first, writer->offset = 4;
  put_stamp(writer, stamp);
  for (Py_ssize_t i = 0; i < length; i++) PUT(writer, char, bytes[i]);
  return !PyErr_Occurred();
}

static PyObject *finish_message(const Writer *writer) {
  return writer->is_sound ? PyBytes_FromStringAndSize(writer->data, writer->offset) : Py_NewRef(Py_None);
}

static void put_doubles(Writer *writer, const Array *array) {
  Py_ssize_t count = 1;
  for (int i = 0; i < array->dimensions; i++) count *= array->shape[i];
  for (Py_ssize_t i = 0; i < count; i++) PUT(writer, double, array->data[i]);
}

PyObject *kernel_packed_doubles(Pool *pool, PyObject *args) {
  Writer writer;
  Array array;
  PyObject **given = arguments(args, 3), *arrays;
  if (!given || !start_message(&writer, pool, given[0], given[1]) || !(arrays = tuple_from(pool, given[2]))) return NULL;
  for (Py_ssize_t i = 0; i < PyTuple_GET_SIZE(arrays); i++) {
    if (!borrow(pool, PyTuple_GET_ITEM(arrays, i), &array)) return NULL;
    put_doubles(&writer, &array);
  }
  return finish_message(&writer);
}

static void put_triangle(Writer *writer, int size, const double *matrix) {
  PUT(writer, uint32_t, size * (size + 1) / 2);
  for (int i = 0; i < size; i++)
    for (int j = 0; j <= i; j++) put_float(writer, matrix[i * size + j]);
}

/* These two give false with an exception set. */
static bool put_belief(Writer *writer, PyObject *belief) {
  Array mean, covariance;
  if (belief == Py_None) return PUT(writer, uint32_t, 0), PUT(writer, uint32_t, 0), true;
  if (!borrow_belief(writer->pool, GET(belief, mean), GET(belief, covariance), &mean, &covariance)) return false;
  int size = (int)covariance.shape[0];
  double factor[MAX_SIZE * MAX_SIZE];
  copy(size * size, factor, covariance.data);
  writer->is_sound &= cholesky(size, factor);
  PUT(writer, uint32_t, mean.shape[0]);
  put_doubles(writer, &mean);
  put_triangle(writer, size, factor);
  return true;
}

static bool put_view(Writer *writer, PyObject *view) {
  Array origin, rays, pose;
  PyObject *pose_covariance = GET(view, pose_covariance);
  if (!borrow_shaped(writer->pool, GET(view, origin), &origin, SHAPE(3)) ||
      !borrow_shaped(writer->pool, GET(view, rays), &rays, SHAPE(-1, RAY_COLUMNS)) ||
      (pose_covariance != Py_None && !borrow_shaped(writer->pool, pose_covariance, &pose, SHAPE(6, 6))))
    return false;
  put_stamp(writer, GET(view, stamp_ns));
  put_doubles(writer, &origin);
  put_float(writer, NUMBER(view, clock_variance));
  if (pose_covariance == Py_None) PUT(writer, uint32_t, 0);
  else put_triangle(writer, 6, pose.data);
  PUT(writer, uint32_t, rays.shape[0]);
  for (Py_ssize_t i = 0; i < rays.shape[0] * RAY_COLUMNS; i++) {
    double value = rays.data[i];
    if (i % RAY_COLUMNS) put_float(writer, value);
    else if (value >= INT32_MIN && value <= INT32_MAX) PUT(writer, int32_t, value);
    else writer->is_sound = false;
  }
  return !PyErr_Occurred();
}

PyObject *kernel_packed_prior(Pool *pool, PyObject *args) {
  Writer writer;
  PyObject **given = arguments(args, 2), *views;
  if (!given || !start_message(&writer, pool, GET(given[0], stamp_ns), given[1])) return NULL;
  PyObject *prior = given[0];
  PUT(&writer, uint64_t, PyLong_AsUnsignedLongLongMask(GET(prior, fingerprint)));
  if (!put_belief(&writer, GET(prior, belief)) || !(views = tuple_from(pool, GET(prior, views)))) return NULL;
  PUT(&writer, uint8_t, FLAG(prior, heading_known));
  put_float(&writer, NUMBER(prior, support));
  put_stamp(&writer, GET(prior, support_ns));
  put_stamp(&writer, GET(prior, last_seen_ns));
  put_float(&writer, NUMBER(prior, calibration_variance));
  PUT(&writer, uint32_t, PyTuple_GET_SIZE(views));
  for (Py_ssize_t i = 0; i < PyTuple_GET_SIZE(views); i++)
    if (!put_view(&writer, PyTuple_GET_ITEM(views, i))) return NULL;
  return finish_message(&writer);
}

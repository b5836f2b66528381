/* The twin of core/checks.py. */
#include "kernels.h"

enum { SOUND, MALFORMED, OVERSIZED, NOT_FINITE, OUT_OF_RANGE, BAD_QUATERNION, BAD_COVARIANCE, UNKNOWN_KEYPOINT };

#define TWIN "quat_ici_ros.core.checks"
#define MAX_RAYS_PER_VIEW 256
#define LARGEST 1e8
#define SMALLEST_VARIANCE 1e-18
#define UNIT_WITHIN 1e-3
#define SEMIDEFINITE_WITHIN 1e-5

/* The verdict on these numbers and the earlier ones together. */
static int check_numbers(int verdict, Py_ssize_t count, const double *numbers) {
  for (Py_ssize_t i = 0; i < count; i++)
    if (__builtin_expect(!(fabs(numbers[i]) <= LARGEST), false) && verdict != NOT_FINITE)
      verdict = isfinite(numbers[i]) ? OUT_OF_RANGE : NOT_FINITE;
  return verdict;
}

static bool is_covariance(int n, const double *matrix, double relative_margin, double margin) {
  double factor[n * n];
  copy(n * n, factor, matrix);
  for (int i = 0; i < n; i++) {
    for (int j = 0; j < i; j++) {
      double scale = fabs(matrix[i * (n + 1)] * matrix[j * (n + 1)]);
      if (square(matrix[i * n + j] - matrix[j * n + i]) > square(SEMIDEFINITE_WITHIN) * scale) return false;
    }
    factor[i * (n + 1)] += relative_margin * fabs(matrix[i * (n + 1)]) + margin;
  }
  return cholesky(n, factor);
}

static bool is_shaped(const Array *array, int dimensions, const Py_ssize_t *shape) {
  return array->dimensions == dimensions && !memcmp(array->shape, shape, (size_t)dimensions * sizeof(Py_ssize_t));
}

static int belief_verdict(const Array *mean, const Array *covariance, int length, int n) {
  if (!is_shaped(mean, SHAPE(length)) || !is_shaped(covariance, SHAPE(n, n))) return MALFORMED;
  int verdict = check_numbers(check_numbers(SOUND, length, mean->data), n * n, covariance->data);
  if (verdict) return verdict;
  if (fabs(dot(4, mean->data + 3, mean->data + 3) - 1) > UNIT_WITHIN) return BAD_QUATERNION;
  return is_covariance(n, covariance->data, 0, -SMALLEST_VARIANCE) ? SOUND : BAD_COVARIANCE;
}

PyObject *kernel_check_belief(Pool *pool, PyObject *args) {
  PyObject **given = arguments(args, 4);
  Array mean, covariance;
  if (!given || !borrow(pool, given[0], &mean) || !borrow(pool, given[1], &covariance)) return NULL;
  long long length = integer_of(given[2]), n = integer_of(given[3]);
  if (PyErr_Occurred()) return NULL;
  if (length < 10 || n < 1 || n > MAX_SIZE) return PyErr_Format(PyExc_ValueError, "a state has 6 to %d errors", MAX_SIZE);
  return PyLong_FromLong(belief_verdict(&mean, &covariance, (int)length, (int)n));
}

static int ray_verdict(const double *ray, const Array *keypoints) {
  double direction[3], axes[6], noise[4];
  if (!find_keypoint(keypoints, ray[0])) return UNKNOWN_KEYPOINT;
  if (fabs(dot(3, ray + 1, ray + 1) - 1) > UNIT_WITHIN) return OUT_OF_RANGE;
  copy(3, direction, ray + 1);
  normalise(3, direction);
  perpendiculars(direction, axes);
  ray_noise(ray, axes, noise);
  return is_covariance(2, noise, 0, -SMALLEST_VARIANCE) ? SOUND : BAD_COVARIANCE;
}

static int view_verdict(const Array *origin, const Array *rays, const Array *pose, double clock, const Array *keypoints) {
  Py_ssize_t count = rays->shape[0];
  if (!is_shaped(origin, SHAPE(3)) || !is_shaped(rays, SHAPE(count, RAY_COLUMNS))) return MALFORMED;
  if (!count || (pose && !is_shaped(pose, SHAPE(6, 6)))) return MALFORMED;
  if (count > MAX_RAYS_PER_VIEW) return OVERSIZED;
  int verdict = check_numbers(check_numbers(SOUND, 3, origin->data), 1, &clock);
  if (pose) verdict = check_numbers(verdict, 36, pose->data);
  for (Py_ssize_t i = 0; i < count; i++) verdict = check_numbers(verdict, RAY_COLUMNS - 1, rays->data + i * RAY_COLUMNS + 1);
  if (verdict) return verdict;
  if (clock < 0 || (pose && !is_covariance(6, pose->data, SEMIDEFINITE_WITHIN, SMALLEST_VARIANCE))) return BAD_COVARIANCE;
  for (Py_ssize_t i = 0; i < count && !verdict; i++) verdict = ray_verdict(rays->data + i * RAY_COLUMNS, keypoints);
  return verdict;
}

PyObject *kernel_check_view(Pool *pool, PyObject *args) {
  PyObject **given = arguments(args, 2);
  if (!given) return NULL;
  PyObject *view = given[0], *pose_object = GET(view, pose_covariance);
  Array origin, rays, pose, keypoints;
  double clock = NUMBER(view, clock_variance);
  if (!borrow(pool, GET(view, origin), &origin) || !borrow(pool, GET(view, rays), &rays) ||
      (pose_object != Py_None && !borrow(pool, pose_object, &pose)) ||
      !borrow_shaped(pool, given[1], &keypoints, SHAPE(-1, KEYPOINT_COLUMNS)))
    return NULL;
  return PyLong_FromLong(view_verdict(&origin, &rays, pose_object == Py_None ? NULL : &pose, clock, &keypoints));
}

static int pose_verdict(const Array *position, const Array *orientation, const Array *covariance) {
  if (!is_shaped(position, SHAPE(3)) || !is_shaped(orientation, SHAPE(4)) || !is_shaped(covariance, SHAPE(36))) return MALFORMED;
  int verdict = check_numbers(check_numbers(check_numbers(SOUND, 3, position->data), 4, orientation->data), 36, covariance->data);
  if (verdict) return verdict;
  if (fabs(dot(4, orientation->data, orientation->data) - 1) > CONSTANT(TYPED_UNIT_WITHIN)) return BAD_QUATERNION;
  return is_covariance(6, covariance->data, SEMIDEFINITE_WITHIN, SMALLEST_VARIANCE) ? SOUND : BAD_COVARIANCE;
}

PyObject *kernel_check_pose(Pool *pool, PyObject *args) {
  PyObject **given = arguments(args, 3);
  Array position, orientation, covariance;
  if (!given || !borrow(pool, given[0], &position) || !borrow(pool, given[1], &orientation) || !borrow(pool, given[2], &covariance))
    return NULL;
  return PyLong_FromLong(pose_verdict(&position, &orientation, &covariance));
}

PyObject *kernel_split_detections(Pool *pool, PyObject *args) {
  PyObject **given = arguments(args, 3), *keypoints = given ? tuple_from(pool, given[0]) : NULL;
  PyObject *pixels = keypoints ? tuple_from(pool, given[1]) : NULL;
  if (!pixels) return NULL;
  Py_ssize_t count = PyTuple_GET_SIZE(keypoints);
  if (PyTuple_GET_SIZE(pixels) != count) return PyErr_Format(PyExc_ValueError, "each keypoint needs one pixel");
  PyObject *sound = hold(pool, PyList_New(0)), *rest = hold(pool, PyList_New(0));
  PyObject *met = count > 1 ? hold(pool, PySet_New(NULL)) : NULL;
  for (Py_ssize_t i = 0; i < count && !PyErr_Occurred(); i++) {
    PyObject *key = PyTuple_GET_ITEM(keypoints, i), **pixel = items_of(pool, PyTuple_GET_ITEM(pixels, i), 2);
    PyObject *u = pixel ? hold(pool, PyNumber_Float(pixel[0])) : NULL, *v = u ? hold(pool, PyNumber_Float(pixel[1])) : NULL;
    PyObject *row = v ? hold(pool, PyTuple_Pack(3, key, u, v)) : NULL;
    Py_ssize_t distinct = met ? PySet_GET_SIZE(met) : 0;
    if (!row || (met && (PySet_Add(met, row) || PySet_GET_SIZE(met) == distinct))) continue;
    int is_known = PySequence_Contains(given[2], key);
    if (is_known >= 0) PyList_Append(is_known && fabs(number_of(u)) + fabs(number_of(v)) < CONSTANT(MAX_PIXEL) ? sound : rest, row);
  }
  return PyErr_Occurred() || PyList_Sort(sound) ? NULL : PyTuple_Pack(2, sound, rest);
}

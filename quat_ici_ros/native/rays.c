/* The twin of `make_rays` in sensors/rays.py and of `Lens.unproject`. */
#include "kernels.h"

#define NEWTON_STEPS 30
#define NEWTON_TOLERANCE 1e-11

/* `Lens.packed` */
typedef struct {
  double focal[2], centre[2], numerator[5], denominator[5], p1, p2, fold_radius, is_fisheye, rotation[9];
} Lens;

static double polynomial(const double *c, double s, double *derivative) {
  *derivative = ((4 * c[0] * s + 3 * c[1]) * s + 2 * c[2]) * s + c[3];
  return (((c[0] * s + c[1]) * s + c[2]) * s + c[3]) * s + c[4];
}

/* Also gives the inverse of the distortion's Jacobian. */
static void distort(const Lens *lens, const double *ideal, double *distorted, double *inverse) {
  double s = dot(2, ideal, ideal), above_slope, below_slope, j[4], tangential[2] = {lens->p2, lens->p1};
  double below = polynomial(lens->denominator, s, &below_slope);
  double scale = polynomial(lens->numerator, s, &above_slope) / below, slope = (above_slope - scale * below_slope) / below;
  scale += 2 * dot(2, ideal, tangential);
  for (int a = 0; a < 2; a++) {
    distorted[a] = scale * ideal[a] + s * tangential[a];
    for (int b = 0; b < 2; b++)
      j[2 * a + b] = (a == b) * scale + 2 * (slope * ideal[a] * ideal[b] + ideal[a] * tangential[b] + ideal[b] * tangential[a]);
  }
  double determinant = j[0] * j[3] - j[1] * j[2];
  copy(4, inverse, (double[]){j[3] / determinant, -j[1] / determinant, -j[2] / determinant, j[0] / determinant});
}

static void step_short_of_fold(const Lens *lens, double *ideal, const double *step) {
  double halfway = (sqrt(dot(2, ideal, ideal)) + lens->fold_radius) / 2;
  add_scaled(2, ideal, 1, step);
  double radius = sqrt(dot(2, ideal, ideal));
  if (!(radius < lens->fold_radius))
    for (int a = 0; a < 2; a++) ideal[a] *= halfway / radius;
}

static bool undistort(const Lens *lens, const double *pixel, double *ideal, double *inverse) {
  double goal[2], miss[2], step[2];
  for (int a = 0; a < 2; a++) goal[a] = (pixel[a] - lens->centre[a]) / lens->focal[a];
  clear(2, ideal);
  step_short_of_fold(lens, ideal, goal);
  for (int i = 0; i < NEWTON_STEPS; i++) {
    distort(lens, ideal, miss, inverse);
    for (int a = 0; a < 2; a++) miss[a] = goal[a] - miss[a];
    if (fabs(miss[0]) < NEWTON_TOLERANCE && fabs(miss[1]) < NEWTON_TOLERANCE) return true;
    multiply(2, 2, 1, inverse, miss, step);
    step_short_of_fold(lens, ideal, step);
  }
  return false;
}

static void from_plane(const Lens *lens, const double *ideal, double *direction, double *jacobian) {
  double scale, radial[3];
  if (lens->is_fisheye) {
    double angle = fmax(sqrt(dot(2, ideal, ideal)), 1e-12);
    scale = sin(angle) / angle;
    direction[2] = cos(angle);
    double bend = (direction[2] - scale) / square(angle);
    copy(3, radial, (double[]){bend * ideal[0], bend * ideal[1], -scale});
  } else {
    direction[2] = scale = 1 / sqrt(1 + dot(2, ideal, ideal));
    double bend = -scale * scale * scale;
    copy(3, radial, (double[]){bend * ideal[0], bend * ideal[1], bend});
  }
  for (int a = 0; a < 2; a++) {
    direction[a] = scale * ideal[a];
    for (int i = 0; i < 3; i++) jacobian[2 * i + a] = (i == a) * scale + radial[i] * ideal[a];
  }
}

static bool make_ray(const Lens *lens, const double *to_world, double pixel_sigma, const double *detection, double *ray) {
  double ideal[2], inverse[4], direction[3], by_ideal[6], by_distorted[6], spread[6];
  if (!undistort(lens, detection + 1, ideal, inverse)) return false;
  from_plane(lens, ideal, direction, by_ideal);
  multiply(3, 2, 2, by_ideal, inverse, by_distorted);
  multiply(3, 3, 2, to_world, by_distorted, spread);
  for (int i = 0; i < 6; i++) spread[i] *= pixel_sigma / lens->focal[i % 2];
  ray[0] = detection[0];
  multiply(3, 3, 1, to_world, direction, ray + 1);
  double *covariance = ray + 4;
  for (int i = 0; i < 3; i++)
    for (int j = i; j < 3; j++) *covariance++ = dot(2, spread + 2 * i, spread + 2 * j);
  return true;
}

/* numpy takes longer to read a short list of rows than the rays take to make. */
static bool borrow_detections(Pool *pool, PyObject *object, Array *detections) {
  if (!PyList_Check(object)) return borrow_shaped(pool, object, detections, SHAPE(-1, 3));
  PyObject *rows = tuple_from(pool, object);
  if (!rows || !(detections->data = scratch(pool, detections->shape[0] = PyTuple_GET_SIZE(rows), 3 * sizeof(double)))) return false;
  for (Py_ssize_t i = 0; i < detections->shape[0]; i++) numbers_of(PyTuple_GET_ITEM(rows, i), 3, detections->data + 3 * i);
  return !PyErr_Occurred();
}

PyObject *kernel_make_rays(Pool *pool, PyObject *args) {
  PyObject **given = arguments(args, 4), *lens_object;
  if (!given) return NULL;
  Array packed, rotation, detections, rays;
  double to_world[9];
  Lens lens;
  if (!(lens_object = hold(pool, PyObject_GetAttr(given[0], NAME(packed)))) ||
      !borrow_shaped(pool, lens_object, &packed, SHAPE(sizeof lens / sizeof(double))) ||
      !borrow_shaped(pool, given[1], &rotation, SHAPE(3, 3)) ||
      !borrow_detections(pool, given[3], &detections) ||
      !create(pool, &rays, SHAPE(detections.shape[0], RAY_COLUMNS)))
    return NULL;
  memcpy(&lens, packed.data, sizeof lens);
  transpose(3, lens.rotation);
  multiply(3, 3, 3, rotation.data, lens.rotation, to_world);
  double pixel_sigma = number_of(given[2]);
  Py_ssize_t made = 0;
  for (Py_ssize_t i = 0; i < rays.shape[0]; i++)
    made += make_ray(&lens, to_world, pixel_sigma, detections.data + 3 * i, rays.data + made * RAY_COLUMNS);
  return made < rays.shape[0] ? PySequence_GetSlice(rays.object, 0, made) : Py_NewRef(rays.object);
}

/* The twins of what diagnosis/fits/ does for every ray, many times over. */
#include "kernels.h"

#define TWIN "quat_ici_ros.diagnosis.fits.tracks"

HOT PyObject *kernel_pose_equations(Pool *pool, PyObject *args) {
  PyObject **given = arguments(args, 6);
  Array positions, levers, origins, directions, variances, information, gradient, squares;
  if (!given || !borrow_shaped(pool, given[1], &levers, SHAPE(-1, -1, -1, 3))) return NULL;
  Py_ssize_t starts = levers.shape[0], instants = levers.shape[1], rays = levers.shape[2];
  if (!borrow_shaped(pool, given[0], &positions, SHAPE(starts, instants, 3)) ||
      !borrow_shaped(pool, given[2], &origins, SHAPE(instants, rays, 3)) ||
      !borrow_shaped(pool, given[3], &directions, SHAPE(instants, rays, 3)) ||
      !borrow_shaped(pool, given[4], &variances, SHAPE(instants, rays)) || !create(pool, &information, SHAPE(starts, instants, 6, 6)) ||
      !create(pool, &gradient, SHAPE(starts, instants, 6)) || !create(pool, &squares, SHAPE(starts, instants, rays)))
    return NULL;
  double scale = number_of(given[5]);
  for (Py_ssize_t pose = 0; pose < starts * instants; pose++) {
    double *products = information.data + 36 * pose, *slope = gradient.data + 6 * pose;
    clear(36, products), clear(6, slope);
    for (Py_ssize_t r = 0; r < rays; r++) {
      Py_ssize_t ray = pose % instants * rays + r;
      double *lever = levers.data + 3 * (pose * rays + r), sight[3], miss[3];
      for (int i = 0; i < 3; i++) sight[i] = positions.data[3 * pose + i] + lever[i] - origins.data[3 * ray + i];
      double range = greater(sqrt(dot(3, sight, sight)), 0.01);
      for (int i = 0; i < 3; i++) miss[i] = (sight[i] /= range) - directions.data[3 * ray + i];
      double chi_square = squares.data[pose * rays + r] = dot(3, miss, miss) / variances.data[ray];
      double weight = 1 / variances.data[ray] / (1 + chi_square / scale);
      for (int k = 0; k < 3; k++) {
        double row[6];
        for (int i = 0; i < 3; i++) row[i] = ((i == k) - sight[k] * sight[i]) / range;
        cross(lever, row, row + 3);
        for (int i = 0; i < 6; i++) add_scaled(6, products + 6 * i, weight * row[i], row);
        add_scaled(6, slope, weight * miss[k], row);
      }
    }
  }
  return PyTuple_Pack(3, information.object, gradient.object, squares.object);
}

/* The first ray that is not before this keypoint and time, or `count`. */
static Py_ssize_t first_from(Py_ssize_t count, const double *keypoints, const double *times, double stride, double key) {
  Py_ssize_t low = 0, high = count;
  while (low < high) {
    Py_ssize_t middle = (low + high) / 2;
    if (keypoints[middle] * stride + times[middle] < key) low = middle + 1;
    else high = middle;
  }
  return low;
}

PyObject *kernel_rays_at(Pool *pool, PyObject *args) {
  PyObject **given = arguments(args, 3);
  Array own_keypoints, own_times, own_directions, own_origins, sigmas, times, keypoints, directions, origins, variances;
  if (!given || !borrow_shaped(pool, GET(given[0], times), &own_times, SHAPE(-1)) || !borrow_shaped(pool, given[1], &times, SHAPE(-1)))
    return NULL;
  Py_ssize_t count = own_times.shape[0], instants = times.shape[0];
  if (!count) return PyErr_Format(PyExc_IndexError, "a track has no rays");
  if (!borrow_shaped(pool, GET(given[0], keypoints), &own_keypoints, SHAPE(count)) ||
      !borrow_shaped(pool, GET(given[0], directions), &own_directions, SHAPE(count, 3)) ||
      !borrow_shaped(pool, GET(given[0], origins), &own_origins, SHAPE(count, 3)) ||
      !borrow_shaped(pool, GET(given[0], sigmas), &sigmas, SHAPE(count)) || !borrow_shaped(pool, given[2], &keypoints, SHAPE(instants, -1)))
    return NULL;
  Py_ssize_t each = keypoints.shape[1];
  if (!create(pool, &directions, SHAPE(instants, each, 3)) || !create(pool, &origins, SHAPE(instants, each, 3)) ||
      !create(pool, &variances, SHAPE(instants, each)))
    return NULL;
  const double *ids = own_keypoints.data, *at = own_times.data, noise_ratio = NUMBER(given[0], noise_ratio);
  double acceleration = NUMBER(given[0], acceleration), stride = CONSTANT(KEY_STRIDE_S), instant = CONSTANT(SAME_INSTANT_S);
  for (Py_ssize_t i = 0; i < instants * each; i++) {
    double time = times.data[i / each], id = keypoints.data[i], *direction = directions.data + 3 * i;
    Py_ssize_t after = first_from(count, ids, at, stride, id * stride + time), before = after ? after - 1 : 0;
    after -= after == count;
    if (ids[before] == id && fabs(at[before] - time) < instant) after = before;
    if (ids[after] == id && fabs(at[after] - time) < instant) before = after;
    double since = time - at[before], until = at[after] - time, share = fmin(fmax(since / fmax(since + until, 1e-9), 0), 1);
    bool found = ids[before] == id && ids[after] == id && fmin(since, until) > -instant && since + until < CONSTANT(LONGEST_GAP_S);
    interpolate(3, own_directions.data + 3 * before, own_directions.data + 3 * after, share, direction);
    interpolate(3, own_origins.data + 3 * before, own_origins.data + 3 * after, share, origins.data + 3 * i);
    double length = greater(sqrt(dot(3, direction, direction)), 1e-12);
    for (int k = 0; k < 3; k++) direction[k] /= length;
    variances.data[i] = found ? square(noise_ratio * sigmas.data[before]) + square(acceleration * since * until / 2) : INFINITY;
  }
  return RECORD(GLOBAL(Rays), Py_NewRef(directions.object), Py_NewRef(origins.object), Py_NewRef(variances.object));
}

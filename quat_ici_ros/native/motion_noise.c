/* The twin of `correlated` in tracking/motion_noise.py. */
#include "kernels.h"

#define TWIN "quat_ici_ros.tracking.motion_noise"

enum { LEVEL, SUM, POWER = 4, CORRELATION_FIELDS };

static void correlate(double *correlation, PyObject *correction, double fading, double gain) {
  double step[3], clip = CONSTANT(CLIP_SIGMAS);
  numbers_of(correction, 3, step);
  double size = dot(3, step, step);
  if (size > clip * clip) {
    for (int i = 0; i < 3; i++) step[i] *= clip / sqrt(size);
    size = clip * clip;
  }
  if (correlation[POWER] > 0) correlation[LEVEL] += gain * dot(3, step, correlation + SUM) / sqrt(correlation[POWER]);
  for (int i = 0; i < 3; i++) correlation[SUM + i] = fading * correlation[SUM + i] + step[i];
  correlation[POWER] = fading * fading * correlation[POWER] + greater(size, 1);
}

static PyObject *decayed(double *correlation, double duration_s) {
  PyObject *fields[CORRELATION_FIELDS];
  double level = correlation[LEVEL] - CONSTANT(DECAY_PER_S) * duration_s;
  correlation[LEVEL] = lesser(greater(level, 0), CONSTANT(HIGHEST_LEVEL));
  for (int i = 0; i < CORRELATION_FIELDS; i++) fields[i] = PyFloat_FromDouble(correlation[i]);
  return new_record(GLOBAL(Correlation), CORRELATION_FIELDS, fields);
}

PyObject *kernel_correlated(Pool *pool, PyObject *args) {
  PyObject **given = arguments(args, 3), *associations = given ? tuple_from(pool, given[1]) : NULL;
  if (!associations) return NULL;
  PyObject *evidence = given[0];
  double translation[CORRELATION_FIELDS], rotation[CORRELATION_FIELDS], duration_s = number_of(given[2]);
  numbers_of(GET(evidence, translation), CORRELATION_FIELDS, translation);
  numbers_of(GET(evidence, rotation), CORRELATION_FIELDS, rotation);
  long long image_ns = INTEGER(evidence, image_ns), source = INTEGER(evidence, source), switched_ns = INTEGER(evidence, switched_ns);
  for (Py_ssize_t i = 0; i < PyTuple_GET_SIZE(associations); i++) {
    PyObject *association = PyTuple_GET_ITEM(associations, i);
    if (!length_of(GET(association, chosen))) continue;
    long long stamp_ns = INTEGER(GET(association, view), stamp_ns), seen_by = INTEGER(association, source);
    double worth_s = lesser((double)llabs(stamp_ns - image_ns) * 1e-9, CONSTANT(IMAGE_WORTH_S));
    double fading = exp(-worth_s / CONSTANT(MEMORY_S)), gain = CONSTANT(GAIN) * sqrt(worth_s);
    image_ns = stamp_ns;
    if (seen_by != source) source = seen_by, switched_ns = image_ns;
    else if ((double)(image_ns - switched_ns) < 1e9 * CONSTANT(FRESH_S)) gain = 0;
    PyObject **corrections = items_of(pool, GET(association, correction), 2);
    if (!corrections) return NULL;
    correlate(translation, corrections[0], fading, gain);
    correlate(rotation, corrections[1], fading, gain);
  }
  return RECORD(GLOBAL(Evidence), decayed(translation, duration_s), decayed(rotation, duration_s), PyLong_FromLongLong(image_ns),
                PyLong_FromLongLong(source), PyLong_FromLongLong(switched_ns));
}

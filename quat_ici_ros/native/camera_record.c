/* The twin of tracking/camera_record.py: running means and sums. */
#include "camera_record.h"

#define TWIN "quat_ici_ros.tracking.camera_record"

static int compare_numbers(const void *a, const void *b) {
  return (*(const double *)a > *(const double *)b) - (*(const double *)a < *(const double *)b);
}

static double gain_of(double elapsed_s, double memory_s) { return -expm1(-elapsed_s / memory_s); }

static double hidden_factor(double support) {
  double errors = 2 * greater(support, 2), spread = 2 / (9 * (errors - 3));
  double root = 1 - spread - CONSTANT(CONFIDENCE_SIGMAS) * sqrt(spread);
  return errors / (errors - 3) / (root * root * root);
}

static void learn(PyObject *camera, PyObject *residual, double rays, double worth_s, double expected, double support) {
  double bias[3], change[3], predicted = NUMBER(residual, predicted);
  numbers_of(GET(camera, bias), 3, bias);
  numbers_of(GET(residual, error), 3, change);
  add_scaled(3, change, -1, bias);
  double reach = CONSTANT(CLIP_SIGMAS) * sqrt(expected + dot(3, bias, bias));
  double certainty = expected / (expected + predicted), gain = certainty * gain_of(worth_s, CONSTANT(BIAS_S));
  add_scaled(3, bias, gain * reach / greater(sqrt(dot(3, change, change)), reach), change);
  SET(camera, bias, tuple_of(3, bias));
  double chance = NUMBER(residual, noise) / rays + predicted * CONSTANT(IMAGE_WORTH_S) / worth_s;
  chance = square(1 - gain) * NUMBER(camera, chance_variance) + gain * gain * chance;
  SET_NUMBER(camera, chance_variance, chance);
  SET_NUMBER(camera, prior_variance, NUMBER(camera, prior_variance) * exp(-certainty * worth_s / CONSTANT(BIAS_S)));
  double compared_s = lesser(NUMBER(camera, compared_s) + worth_s, CONSTANT(CALIBRATION_S));
  SET_NUMBER(camera, compared_s, compared_s);
  double excess = dot(3, bias, bias) / 2 - chance, lately = NUMBER(camera, bias_variance);
  gain = greater(gain_of(worth_s, CONSTANT(BIAS_VARIANCE_S)), worth_s / (compared_s + worth_s));
  SET_NUMBER(camera, bias_variance, lately + gain * (excess - lately));
  if (!FLAG(camera, suspect)) {
    double usual = NUMBER(camera, calibration_variance);
    double bounded = lesser(excess * hidden_factor(support), CONSTANT(SUSPECT_RATIO) * (expected + greater(usual, 0)));
    SET_NUMBER(camera, calibration_variance, usual + worth_s / compared_s * (bounded - usual));
  }
}

double age_s(PyObject *camera, long long now_ns) {
  PyObject *heard_ns = GET(camera, heard_ns);
  return heard_ns == Py_None ? INFINITY : (double)(now_ns - integer_of(heard_ns)) * 1e-9;
}

double freshness_of(double age_s) { return exp(-age_s / CONSTANT(FRESH_S)); }

void record_image(PyObject *camera, PyObject *association, PyObject *end_ns, bool compare, double support) {
  PyObject *residual = GET(association, residual), *error = GET(association, error), *stamp_ns = GET(GET(association, view), stamp_ns);
  Py_ssize_t used = length_of(GET(association, chosen)), gated = INTEGER(association, rays) - used;
  double worth_s = lesser((double)llabs(integer_of(stamp_ns) - INTEGER(camera, image_ns)) * 1e-9, CONSTANT(IMAGE_WORTH_S));
  if (worth_s == 0) worth_s = CONSTANT(IMAGE_WORTH_S);
  double freshness = freshness_of(age_s(camera, integer_of(end_ns)));
  if (used) SET(camera, rays_used, PyLong_FromLongLong(INTEGER(camera, rays_used) + used));
  if (gated) SET(camera, rays_gated, PyLong_FromLongLong(INTEGER(camera, rays_gated) + gated));
  double gain = greater(gain_of(worth_s, CONSTANT(AGREEMENT_S)), 1 - freshness), agreement = NUMBER(camera, agreement);
  SET_NUMBER(camera, agreement, agreement + gain * ((double)used / (double)INTEGER(association, keypoints) - agreement));
  SET(camera, image_ns, Py_NewRef(stamp_ns));
  SET(camera, heard_ns, Py_NewRef(end_ns));
  double weight = NUMBER(camera, weight) * freshness;
  if (residual != Py_None) {
    SET(camera, noise, Py_NewRef(GET(residual, noise)));
    SET(camera, declared, Py_NewRef(GET(residual, declared)));
    double miss[3];
    numbers_of(GET(residual, error), 3, miss);
    SET_NUMBER(camera, miss, dot(3, miss, miss) / 2);
    double noise = NUMBER(residual, noise), common = NUMBER(residual, declared) + NUMBER(error, image_variance);
    if (used) {
      weight += used / ((noise + NUMBER(error, ray_variance) + used * common) * square(NUMBER(residual, distance)));
      double scatter = NUMBER(camera, scatter);
      gain = GET(camera, seen) == Py_None ? 1 : gain_of(worth_s, CONSTANT(BIAS_VARIANCE_S));
      SET_NUMBER(camera, scatter, scatter + gain * (NUMBER(residual, scatter) - scatter));
      SET(camera, seen, Py_NewRef(residual));
    }
    if (compare) learn(camera, residual, used ? used : 1, worth_s, noise + common, support);
  }
  SET_NUMBER(camera, weight, weight);
}

PyObject *kernel_median_bias_variance(Pool *pool, PyObject *args) {
  PyObject **given = arguments(args, 2), *cameras = given ? tuple_from(pool, given[0]) : NULL;
  double *tried = cameras ? scratch(pool, PyTuple_GET_SIZE(cameras), sizeof(double)) : NULL;
  if (!tried) return NULL;
  Py_ssize_t count = 0;
  for (Py_ssize_t c = 0; c < PyTuple_GET_SIZE(cameras); c++) {
    PyObject *camera = PyTuple_GET_ITEM(cameras, c);
    if (NUMBER(camera, compared_s) >= CONSTANT(BIAS_S)) tried[count++] = NUMBER(camera, bias_variance);
  }
  qsort(tried, (size_t)count, sizeof(double), compare_numbers);
  return PyFloat_FromDouble(count ? lesser(greater(tried[count > 2 ? (count - 1) / 2 : count - 1], 0), number_of(given[1])) : 0);
}

static double recent_weight(PyObject *camera, long long now_ns) {
  double age = age_s(camera, now_ns);
  return age < CONSTANT(FORGOTTEN_S) && GET(camera, seen) != Py_None ? freshness_of(age) * NUMBER(camera, weight) : 0;
}

PyObject *kernel_calibration_error(Pool *pool, PyObject *args) {
  PyObject **given = arguments(args, 4), *cameras = given ? tuple_from(pool, given[0]) : NULL;
  double *weights = cameras ? scratch(pool, PyTuple_GET_SIZE(cameras), sizeof(double)) : NULL;
  if (!weights) return NULL;
  long long now_ns = integer_of(given[1]);
  double total = 0, pooled = 0, pooled_s = 0, hidden = hidden_factor(number_of(given[2]));
  for (Py_ssize_t c = 0; c < PyTuple_GET_SIZE(cameras); c++) {
    PyObject *camera = PyTuple_GET_ITEM(cameras, c);
    total += weights[c] = recent_weight(camera, now_ns);
    double compared_s = NUMBER(camera, compared_s), noise = NUMBER(camera, noise);
    if (compared_s == 0 || FLAG(camera, suspect)) continue;
    double typical_s = compared_s * noise / (noise + NUMBER(camera, declared));
    pooled += typical_s * NUMBER(camera, calibration_variance);
    pooled_s += typical_s;
  }
  if (!(total > CONSTANT(MIN_WEIGHT))) Py_RETURN_NONE;
  pooled = greater(greater(pooled / greater(pooled_s, CONSTANT(IMAGE_WORTH_S)), 0), number_of(given[3]) * hidden);
  double damping = CONSTANT(DEPTH_DAMPING), information[9] = {damping, 0, 0, 0, damping, 0, 0, 0, damping};
  double pull[9] = {0}, half[9], distance = 0, attitude_variance = 0;
  for (Py_ssize_t c = 0; c < PyTuple_GET_SIZE(cameras); c++) {
    if (weights[c] == 0) continue;
    PyObject *camera = PyTuple_GET_ITEM(cameras, c), *seen = GET(camera, seen);
    double share = weights[c] / total, range = NUMBER(seen, distance), d[3];
    double variance = greater(NUMBER(camera, declared), NUMBER(camera, bias_variance) * hidden);
    variance = greater(greater(variance, NUMBER(camera, calibration_variance)), pooled);
    numbers_of(GET(seen, direction), 3, d);
    for (int i = 0; i < 9; i++) {
      double across = (i % 4 == 0) - d[i / 3] * d[i % 3];
      information[i] += share * across;
      pull[i] += square(share * range) * variance * across;
    }
    distance += share * range;
    attitude_variance += share * share * variance;
  }
  Array covariance;
  if (!create(pool, &covariance, SHAPE(3, 3))) return NULL;
  if (!invert_definite(3, information)) return not_definite();
  multiply(3, 3, 3, information, pull, half);
  multiply(3, 3, 3, half, information, covariance.data);
  symmetrise(3, covariance.data);
  return RECORD(NULL, PyFloat_FromDouble(distance), Py_NewRef(covariance.object), PyFloat_FromDouble(attitude_variance));
}

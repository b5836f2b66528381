/* The twin of filtering/fusion.py. */
#include "kernels.h"

#define EQUAL_WITHIN 1e-7
#define BISECTIONS 40

static double slope(int n, const double *ratios, double w) {
  double sum = 0;
  for (int i = 0; i < n; i++) {
    double r = ratios[i];
    sum += r * (r - 1) / ((w + (1 - w) * r) * (w + (1 - w) * r * r));
  }
  return sum;
}

static double best_weight(int n, const double *ratios) {
  double furthest = 0, low = 0, high = 1;
  for (int i = 0; i < n; i++) furthest = fmax(furthest, fabs(ratios[i] - 1));
  if (furthest < EQUAL_WITHIN) return 0.5;
  if (slope(n, ratios, 0) >= 0) return 0;
  if (slope(n, ratios, 1) <= 0) return 1;
  for (int i = 0; i < BISECTIONS; i++) {
    double middle = (low + high) / 2;
    *(slope(n, ratios, middle) < 0 ? &low : &high) = middle;
  }
  return (low + high) / 2;
}

/* Whether the best weight clearly leaves only the winner, given both Cholesky factors. The slope at that end is
 * Σ λ (λ − 1) = tr M² − tr M, with M the winner's covariance where the loser's is the identity: no λ is needed. */
static bool wins_outright(int n, const double *winner, const double *loser) {
  double root[n * n], columns[n * n], slope_at_end = 0;
  copy(n * n, root, winner);
  solve_lower(n, loser, n, root);
  copy(n * n, columns, root);
  transpose(n, columns);
  for (int i = 0; i < n; i++) {
    double row[n]; /* of M */
    multiply(1, i + 1, n, root + i * n, columns, row);
    slope_at_end += dot(n, row, row) - row[i];
  }
  return slope_at_end < -2 * MAX_SIZE * EQUAL_WITHIN;
}

static bool blend(int n, double *mean, double *covariance, double *factor, const double *other_mean, const double *other) {
  double axes[n * n], basis[n * n], ratios[n], change[n], variances[n];
  copy(n * n, axes, other);
  solve_lower(n, factor, n, axes);
  transpose(n, axes);
  solve_lower(n, factor, n, axes);
  symmetrise(n, axes);
  if (!eigen_symmetric(n, axes, ratios)) return false;
  for (int i = 0; i < n; i++) {
    if (!(ratios[i] > 0)) return false;
    change[i] = other_mean[i] - mean[i];
  }
  solve_lower(n, factor, 1, change);
  transpose(n, factor);
  multiply(n, n, n, axes, factor, basis);
  double w = best_weight(n, ratios);
  for (int i = 0; i < n; i++) {
    double denominator = w + (1 - w) * square(ratios[i]);
    add_scaled(n, mean, w / denominator * dot(n, axes + i * n, change), basis + i * n);
    variances[i] = ratios[i] * (w + (1 - w) * ratios[i]) / denominator;
  }
  weighted_gram(n, basis, variances, covariance);
  return true;
}

/* Most pairs have an outright winner, which can only be the one of less volume. */
static bool fuse_pair(int n, double *mean, double *covariance, const double *other_mean, const double *other) {
  double factor[n * n], other_factor[n * n], volume_ratio = 1;
  copy(n * n, factor, covariance);
  copy(n * n, other_factor, other);
  if (!cholesky(n, factor) || !cholesky(n, other_factor)) return false;
  for (int i = 0; i < n; i++) volume_ratio *= other_factor[i * (n + 1)] / factor[i * (n + 1)];
  bool other_leads = volume_ratio < 1, is_finite = isfinite(dot(n, mean, other_mean) + volume_ratio + 1 / volume_ratio);
  if (!is_finite || !wins_outright(n, other_leads ? other_factor : factor, other_leads ? factor : other_factor))
    return blend(n, mean, covariance, factor, other_mean, other);
  if (other_leads) copy(n, mean, other_mean), copy(n * n, covariance, other);
  symmetrise(n, covariance);
  return true;
}

static HOT bool chain(int count, int n, const double *means, const double *covariances, double *mean, double *covariance) {
  copy(n, mean, means);
  copy(n * n, covariance, covariances);
  for (int j = 1; j < count; j++) {
    const double *other_mean = means + j * n, *other = covariances + j * n * n;
    if (!(n == USUAL_SIZE ? fuse_pair(USUAL_SIZE, mean, covariance, other_mean, other) : fuse_pair(n, mean, covariance, other_mean, other)))
      return false;
  }
  return true;
}

static bool intersect(int count, int n, const double *means, const double *covariances, double *mean, double *covariance) {
  double information[n * n], pulled[n], total = 0;
  clear(n * n, covariance);
  clear(n, pulled);
  for (int j = 0; j < count; j++) {
    double trace = 0;
    copy(n * n, information, covariances + j * n * n);
    for (int i = 0; i < n; i++) trace += information[i * n + i];
    if (!invert_definite(n, information)) return false;
    total += 1 / trace;
    add_scaled(n * n, covariance, 1 / trace, information);
    for (int i = 0; i < n; i++) add_scaled(n, pulled, means[j * n + i] / trace, information + i * n);
  }
  if (!invert_definite(n, covariance)) return false;
  multiply(1, n, n, pulled, covariance, mean);
  for (int i = 0; i < n * n; i++) covariance[i] *= total;
  return true;
}

static PyObject *apply(bool rule(int, int, const double *, const double *, double *, double *), Pool *pool, PyObject *args) {
  PyObject **given = arguments(args, 2);
  Array means, covariances, mean, covariance;
  if (!given || !borrow_shaped(pool, given[0], &means, SHAPE(-1, -1))) return NULL;
  Py_ssize_t count = means.shape[0], n = means.shape[1];
  if (count < 1 || n < 1 || n > MAX_SIZE)
    return PyErr_Format(PyExc_ValueError, "fusion takes one or more estimates, of 1 to %d states", MAX_SIZE);
  if (!borrow_shaped(pool, given[1], &covariances, SHAPE(count, n, n)) || !create(pool, &mean, SHAPE(n)) ||
      !create(pool, &covariance, SHAPE(n, n)))
    return NULL;
  if (!rule((int)count, (int)n, means.data, covariances.data, mean.data, covariance.data)) return not_definite();
  return PyTuple_Pack(2, mean.object, covariance.object);
}

PyObject *kernel_ici(Pool *pool, PyObject *args) { return apply(chain, pool, args); }
PyObject *kernel_ci(Pool *pool, PyObject *args) { return apply(intersect, pool, args); }

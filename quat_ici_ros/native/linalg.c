#include "linalg.h"

#include <float.h>

static bool cholesky_sized(int n, double *matrix) {
#pragma GCC unroll 15
  for (int j = 0; j < n; j++) {
    double *row = matrix + j * n, pivot = row[j] - dot(j, row, row);
    if (!(pivot > 0)) return false;
    double scale = 1 / (row[j] = sqrt(pivot));
    for (int i = j + 1; i < n; i++) matrix[i * n + j] = (matrix[i * n + j] - dot(j, matrix + i * n, row)) * scale, row[i] = 0;
  }
  return true;
}

static HOT bool cholesky_usual(double *matrix) { return cholesky_sized(USUAL_SIZE, matrix); }
bool cholesky(int n, double *matrix) { return n == USUAL_SIZE ? cholesky_usual(matrix) : cholesky_sized(n, matrix); }

bool invert_definite(int n, double *matrix) {
  if (!cholesky(n, matrix)) return false;
  double root[n * n], ones[n];
  clear(n * n, root);
  for (int i = 0; i < n; i++) root[i * n + i] = ones[i] = 1;
  solve_lower(n, matrix, n, root);
  weighted_gram(n, root, ones, matrix);
  return true;
}

/* Householder reflections leave `diagonal` and `beside` it; `basis` gathers them, so that basis A basis^T is that. */
static void tridiagonalise(int n, double *a, double *diagonal, double *beside, double *basis) {
  clear(n * n, basis);
  for (int i = 0; i < n; i++) basis[i * n + i] = 1;
  for (int k = 0; k + 1 < n; k++) {
    int first = k + 1, m = n - first;
    double v[m], w[m], mixed[n];
    copy(m, v, a + k * n + first);
    double tail = dot(m - 1, v + 1, v + 1);
    beside[k] = v[0];
    if (tail < DBL_MIN) continue;
    beside[k] = -copysign(sqrt(v[0] * v[0] + tail), v[0]);
    v[0] -= beside[k];
    normalise(m, v);
    clear(m, w);
    for (int i = 0; i < m; i++) add_scaled(m, w, 2 * v[i], a + (first + i) * n + first);
    add_scaled(m, w, -dot(m, v, w), v);
    for (int i = 0; i < m; i++)
      for (int j = 0; j < m; j++) a[(first + i) * n + first + j] -= v[i] * w[j] + w[i] * v[j];
    multiply(1, m, n, v, basis + first * n, mixed);
    for (int i = 0; i < m; i++) add_scaled(n, basis + (first + i) * n, -2 * v[i], mixed);
  }
  for (int i = 0; i < n; i++) diagonal[i] = a[i * n + i];
}

/* One implicit QR step with Wilkinson's shift, which chases a bulge from row `low` down to `high`. */
static void chase(int n, int low, int high, double *d, double *e, double *basis) {
  double half = (d[high - 1] - d[high]) / 2, last = square(e[high - 1]);
  double x = d[low] - d[high] + last / (half + copysign(sqrt(half * half + last), half)), bulge = e[low];
  for (int k = low; k < high; k++) {
    double length = sqrt(x * x + bulge * bulge), c = length > 0 ? x / length : 1, s = length > 0 ? bulge / length : 0;
    if (k > low) e[k - 1] = length;
    double gap = d[k + 1] - d[k], moved = s * (s * gap + 2 * c * e[k]);
    x = e[k] = c * s * gap + (c * c - s * s) * e[k];
    d[k] += moved;
    d[k + 1] -= moved;
    if (k + 1 < high) {
      bulge = s * e[k + 1];
      e[k + 1] *= c;
    }
    double *restrict upper = basis + k * n, *restrict lower = upper + n;
    for (int j = 0; j < n; j++) {
      double kept = upper[j];
      upper[j] = c * kept + s * lower[j];
      lower[j] = c * lower[j] - s * kept;
    }
  }
}

static bool negligible(const double *d, const double *e, int k) {
  return fabs(e[k]) <= DBL_EPSILON * (fabs(d[k]) + fabs(d[k + 1]));
}

static bool eigen_sized(int n, double *matrix, double *values) {
  double beside[n], basis[n * n];
  tridiagonalise(n, matrix, values, beside, basis);
  for (int high = n - 1, steps = 0; high > 0;) {
    if (negligible(values, beside, high - 1)) {
      high--;
      continue;
    }
    if (++steps > 40 * n) return false;
    int low = high - 1;
    while (low > 0 && !negligible(values, beside, low - 1)) low--;
    chase(n, low, high, values, beside, basis);
  }
  copy(n * n, matrix, basis);
  return true;
}

static HOT bool eigen_usual(double *matrix, double *values) { return eigen_sized(USUAL_SIZE, matrix, values); }
bool eigen_symmetric(int n, double *matrix, double *values) {
  return n == USUAL_SIZE ? eigen_usual(matrix, values) : eigen_sized(n, matrix, values);
}

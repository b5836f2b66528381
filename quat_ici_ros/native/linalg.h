/* Small dense linear algebra. Matrices are row-major. */
#ifndef QUAT_ICI_LINALG_H
#define QUAT_ICI_LINALG_H

#include <math.h>
#include <stdbool.h>
#include <string.h>

/* For a function that is mostly long sums of products. Where the loader can choose, it is built twice: once for
 * processors with wide, fused multiplications. */
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__)
#define HOT __attribute__((flatten, target_clones("fma", "default")))
#else
#define HOT __attribute__((flatten))
#endif

#define USUAL_SIZE 15 /* of an error with an IMU's biases. A constant size lets the compiler unroll */

static inline double square(double x) { return x * x; }

/* Python's `min` and `max`, which keep their first argument beside a NaN. */
static inline double lesser(double a, double b) { return b < a ? b : a; }
static inline double greater(double a, double b) { return b > a ? b : a; }

static inline double dot(int n, const double *a, const double *b) {
  double sum = 0;
  for (int i = 0; i < n; i++) sum += a[i] * b[i];
  return sum;
}

/* y += scale x */
static inline void add_scaled(int n, double *restrict y, double scale, const double *restrict x) {
  for (int i = 0; i < n; i++) y[i] += scale * x[i];
}

static inline void copy(int n, double *to, const double *from) { memcpy(to, from, (size_t)n * sizeof(double)); }
static inline void clear(int n, double *values) { memset(values, 0, (size_t)n * sizeof(double)); }

static inline void interpolate(int n, const double *before, const double *after, double share, double *result) {
  for (int i = 0; i < n; i++) result[i] = before[i] + share * (after[i] - before[i]);
}

static inline void cross(const double *a, const double *b, double *result) {
  result[0] = a[1] * b[2] - a[2] * b[1];
  result[1] = a[2] * b[0] - a[0] * b[2];
  result[2] = a[0] * b[1] - a[1] * b[0];
}

static inline void normalise(int n, double *vector) {
  double scale = 1 / sqrt(dot(n, vector, vector));
  for (int i = 0; i < n; i++) vector[i] *= scale;
}

/* result (rows, columns) = a (rows, inner) b (inner, columns) */
static inline void multiply(int rows, int inner, int columns, const double *a, const double *b, double *result) {
  clear(rows * columns, result);
  for (int i = 0; i < rows; i++)
    for (int k = 0; k < inner; k++) add_scaled(columns, result + i * columns, a[i * inner + k], b + k * columns);
}

/* result (n) = weights (count) rows (count, n), for weights that are mostly zero */
static inline void combine(int count, int n, const double *weights, const double *rows, double *result) {
  clear(n, result);
  for (int k = 0; k < count; k++)
    if (weights[k] != 0) add_scaled(n, result, weights[k], rows + k * n);
}

/* Three rows of n += scale block (3, 3) times three other rows. */
static inline void add_block(int n, double *to, double scale, const double *block, const double *from) {
  for (int i = 0; i < 3; i++) {
    double a = scale * block[3 * i], b = scale * block[3 * i + 1], c = scale * block[3 * i + 2];
    for (int j = 0; j < n; j++) to[i * n + j] += a * from[j] + b * from[n + j] + c * from[2 * n + j];
  }
}

static inline void transpose(int n, double *matrix) {
  for (int i = 0; i < n; i++)
    for (int j = 0; j < i; j++) {
      double lower = matrix[i * n + j];
      matrix[i * n + j] = matrix[j * n + i];
      matrix[j * n + i] = lower;
    }
}

static inline void symmetrise(int n, double *matrix) {
  for (int i = 0; i < n; i++)
    for (int j = 0; j < i; j++) matrix[i * n + j] = matrix[j * n + i] = (matrix[i * n + j] + matrix[j * n + i]) / 2;
}

/* Replaces a matrix by its lower Cholesky factor. False if it is not positive definite. */
bool cholesky(int n, double *matrix);

/* right (n, columns) = lower^-1 right */
static inline void solve_lower(int n, const double *lower, int columns, double *right) {
  for (int i = 0; i < n; i++) {
    double row[columns], scale = 1 / lower[i * n + i];
    copy(columns, row, right + i * columns);
    for (int k = 0; k < i; k++) add_scaled(columns, row, -lower[i * n + k], right + k * columns);
    for (int j = 0; j < columns; j++) right[i * columns + j] = scale * row[j];
  }
}

/* result = rows^T diag(weights) rows */
static inline void weighted_gram(int n, const double *rows, const double *weights, double *result) {
  clear(n * n, result);
  for (int k = 0; k < n; k++)
    for (int i = 0; i < n; i++) add_scaled(n, result + i * n, weights[k] * rows[k * n + i], rows + k * n);
  symmetrise(n, result);
}

/* Inverts a symmetric matrix in place. False if it is not positive definite. */
bool invert_definite(int n, double *matrix);

/* Replaces a symmetric matrix by its eigenvectors, as rows. False if they do not converge. */
bool eigen_symmetric(int n, double *matrix, double *values);

#endif

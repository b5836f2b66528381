/* The twin of rotations.py: Hamilton quaternions in xyzw order. */
#ifndef QUAT_ICI_ROTATIONS_H
#define QUAT_ICI_ROTATIONS_H

#include "linalg.h"

static inline void skew(const double *v, double *matrix) {
  copy(9, matrix, (double[]){0, -v[2], v[1], v[2], 0, -v[0], -v[1], v[0], 0});
}

/* The result may be either factor. */
static inline void quaternion_multiply(const double *a, const double *b, double *result) {
  double product[4];
  cross(a, b, product);
  for (int i = 0; i < 3; i++) product[i] += a[3] * b[i] + b[3] * a[i];
  product[3] = a[3] * b[3] - dot(3, a, b);
  copy(4, result, product);
}

/* exp(scale vector) */
static inline void quaternion_exp(const double *vector, double scale, double *q) {
  double half = fabs(scale) * sqrt(dot(3, vector, vector)) / 2, sinc = half == 0 ? 1 : sin(half) / half;
  for (int i = 0; i < 3; i++) q[i] = vector[i] * scale * sinc / 2;
  q[3] = cos(half);
}

static inline void quaternion_log(const double *q, double *vector) {
  int leading = 3;
  while (leading > 0 && q[leading] == 0) leading--;
  double sign = q[leading] < 0 ? -1 : 1, sine = sqrt(dot(3, q, q));
  double scale = sign * 2 * atan2(sine, sign * q[3]) / (sine > 1e-300 ? sine : 1e-300);
  for (int i = 0; i < 3; i++) vector[i] = scale * q[i];
}

static inline void quaternion_difference(const double *a, const double *b, double *vector) {
  double q[4];
  quaternion_multiply(a, (double[]){-b[0], -b[1], -b[2], b[3]}, q);
  quaternion_log(q, vector);
}

/* I + first [v]x + second [v]x^2 */
static inline void skew_series(const double *v, double first, double second, double *matrix) {
  skew(v, matrix);
  for (int i = 0; i < 3; i++)
    for (int j = 0; j < 3; j++)
      matrix[3 * i + j] = first * matrix[3 * i + j] + second * v[i] * v[j] + (i == j ? 1 - second * dot(3, v, v) : 0);
}

static inline void to_matrix(const double *q, double *matrix) { skew_series(q, 2 * q[3], 2, matrix); }

static inline void left_jacobian(const double *v, double *matrix) {
  double angle = fmax(sqrt(dot(3, v, v)), 1e-4);
  skew_series(v, 2 * square(sin(angle / 2) / angle), (angle - sin(angle)) / (angle * angle * angle), matrix);
}

/* Two orthonormal rows perpendicular to a unit vector. */
static inline void perpendiculars(const double *direction, double *axes) {
  int least = 0;
  for (int i = 1; i < 3; i++)
    if (fabs(direction[i]) < fabs(direction[least])) least = i;
  cross(direction, (double[]){least == 0, least == 1, least == 2}, axes);
  normalise(3, axes);
  cross(direction, axes, axes + 3);
}

#endif

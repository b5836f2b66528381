/* The twin of imu.py and motion.py. A sparse Jacobian acts on a covariance's rows, then on its columns. */
#include "kernels.h"

#define BRIEF 1e-4
#define HOLD_NS 60000000LL
#define MAX_GAP_NS 200000000LL
#define FREE_GAP_NS 12500000LL
#define DOUBT_SCALE_NS 250000000.0

typedef struct {
  Step *steps;
  int count;
  long long start_ns, at_ns;
  bool has_previous;
  long long previous_ns;
  double previous[6];
} Schedule;

static double doubt_of(long long gap_ns) {
  return gap_ns > FREE_GAP_NS ? square((double)(gap_ns - FREE_GAP_NS) / DOUBT_SCALE_NS) : 0;
}

static void add_step(Schedule *schedule, long long until_ns, const double *reading, double doubt) {
  if (until_ns <= schedule->at_ns) return;
  Step *step = schedule->steps + schedule->count++;
  step->end = (double)(until_ns - schedule->start_ns) * 1e-9;
  step->doubt = doubt;
  copy(6, step->reading, reading);
  schedule->at_ns = until_ns;
}

static void hold_then_coast(Schedule *schedule, long long until_ns) {
  if (schedule->has_previous) {
    long long held_ns = until_ns - schedule->previous_ns < HOLD_NS ? until_ns - schedule->previous_ns : HOLD_NS;
    add_step(schedule, schedule->previous_ns + held_ns, schedule->previous, doubt_of(2 * held_ns));
  }
  add_step(schedule, until_ns, (double[6]){0}, 1);
}

int steps_of(PyObject *samples, long long start_ns, long long end_ns, Step *steps) {
  Schedule schedule = {.steps = steps, .start_ns = start_ns, .at_ns = start_ns};
  for (Py_ssize_t i = 0; i < PyTuple_GET_SIZE(samples); i++) {
    long long stamp_ns;
    double r[6];
    if (!PyArg_ParseTuple(PyTuple_GET_ITEM(samples, i), "Ldddddd", &stamp_ns, r, r + 1, r + 2, r + 3, r + 4, r + 5))
      return -1;
    if (stamp_ns > end_ns) break;
    long long gap_ns = stamp_ns - schedule.previous_ns;
    if (!schedule.has_previous || gap_ns > MAX_GAP_NS) {
      hold_then_coast(&schedule, stamp_ns);
    } else if (stamp_ns > schedule.at_ns) {
      double share = gap_ns <= HOLD_NS ? 0.5 * (double)gap_ns / (double)(stamp_ns - schedule.at_ns) : 0.5, reading[6];
      for (int k = 0; k < 6; k++) reading[k] = schedule.previous[k] + share * (r[k] - schedule.previous[k]);
      add_step(&schedule, stamp_ns, reading, doubt_of(gap_ns));
    }
    schedule.has_previous = true;
    schedule.previous_ns = stamp_ns;
    copy(6, schedule.previous, r);
  }
  hold_then_coast(&schedule, end_ns);
  return schedule.count;
}

/* White noise of this power on the three rates at `rate`, integrated into the three values at `value`. */
static void add_integrated_noise(State state, int value, int rate, double power, double dt) {
  int n = state.size;
  for (int i = 0; i < 3; i++) {
    state.covariance[(value + i) * (n + 1)] += power * dt * dt * dt / 3;
    state.covariance[(value + i) * n + rate + i] += power * dt * dt / 2;
    state.covariance[(rate + i) * n + value + i] += power * dt * dt / 2;
    state.covariance[(rate + i) * (n + 1)] += power * dt;
  }
}

/* A random turn about the body's point `pivot`. */
static void add_wander(State state, const double *pivot, double variance) {
  double rotation[9], lever[3], by_turn[6 * 3] = {[9] = 1, [13] = 1, [17] = 1};
  to_matrix(state.mean + 3, rotation);
  multiply(3, 3, 1, rotation, pivot, lever);
  skew(lever, by_turn);
  for (int i = 0; i < 6; i++)
    for (int j = 0; j < 6; j++) state.covariance[i * state.size + j] += variance * dot(3, by_turn + 3 * i, by_turn + 3 * j);
}

static inline void inertial_rows(int n, double *p, const double *middle, const double *force_skew, double dt) {
  double *position = p, *attitude = p + 3 * n, *velocity = p + 6 * n, force[3 * 15] = {0};
  if (n > 9) add_block(n, attitude, -dt / 2, middle, p + 9 * n);
  add_block(n, force, -1, force_skew, attitude);
  if (n > 9) {
    add_block(n, attitude, -dt / 2, middle, p + 9 * n);
    add_block(n, force, -1, middle, p + 12 * n);
  }
  for (int i = 0; i < 3 * n; i++) {
    position[i] += dt * (velocity[i] + dt / 2 * force[i]);
    velocity[i] += dt * force[i];
  }
}

void propagate_inertial(State state, const double *coefficients, const Step *step, double dt) {
  enum { GYRO, ACCELEROMETER, GYRO_WALK, ACCELEROMETER_WALK, SILENT_TURN, SILENT_ACCELERATION, GRAVITY, TURN_SHARE, PIVOT };
  int n = state.size;
  double *mean = state.mean, *p = state.covariance, middle[9] = {0}, force[3] = {0}, force_skew[9];
  double gravity = 0, turning = square(coefficients[GYRO]);
  if (step->doubt < 1) {
    double reading[6], half_turn[4];
    for (int i = 0; i < 6; i++) reading[i] = step->reading[i] - (n > 9 ? mean[10 + i] : 0);
    quaternion_exp(reading, dt / 2, half_turn);
    quaternion_multiply(mean + 3, half_turn, mean + 3);
    to_matrix(mean + 3, middle);
    quaternion_multiply(mean + 3, half_turn, mean + 3);
    normalise(4, mean + 3);
    multiply(3, 3, 1, middle, reading + 3, force);
    gravity = coefficients[GRAVITY];
    turning += square(coefficients[TURN_SHARE]) * dot(3, reading, reading) * fmin(dt / BRIEF, 1);
  }
  for (int i = 0; i < 3; i++) {
    double acceleration = force[i] - (i == 2 ? gravity : 0);
    mean[i] += dt * (mean[7 + i] + dt / 2 * acceleration);
    mean[7 + i] += dt * acceleration;
  }
  skew(force, force_skew);
  for (int side = 0; side < 2; side++) {
    /* Constant sizes let the compiler unroll. */
    n > 9 ? inertial_rows(15, p, middle, force_skew, dt) : inertial_rows(9, p, middle, force_skew, dt);
    if (side == 0) transpose(n, p);
  }
  double shaking = square(coefficients[ACCELEROMETER]) + square(step->doubt * coefficients[SILENT_ACCELERATION]);
  add_integrated_noise(state, 0, 6, shaking, dt);
  if (step->doubt > 0) add_wander(state, coefficients + PIVOT, dt * square(step->doubt * coefficients[SILENT_TURN]));
  for (int i = 0; i < 3; i++) {
    p[(3 + i) * (n + 1)] += dt * turning;
    if (n == 9) continue;
    p[(9 + i) * (n + 1)] += dt * square(coefficients[GYRO_WALK]);
    p[(12 + i) * (n + 1)] += dt * square(coefficients[ACCELEROMETER_WALK]);
  }
}

void propagate_constant_velocity(State state, const double *coefficients, double dt) {
  int n = state.size, half = n / 2;
  double *mean = state.mean, *p = state.covariance, rotation[9], by_rate[9];
  add_scaled(3, mean, dt, mean + 7);
  if (state.oriented) {
    double turn[4];
    quaternion_exp(mean + 10, dt, turn);
    quaternion_multiply(turn, mean + 3, mean + 3);
    to_matrix(turn, rotation);
    left_jacobian((double[]){dt * mean[10], dt * mean[11], dt * mean[12]}, by_rate);
  }
  for (int side = 0; side < 2; side++) {
    add_scaled(3 * n, p, dt, p + half * n);
    if (state.oriented) {
      double attitude[3 * 12];
      multiply(3, 3, n, rotation, p + 3 * n, attitude);
      add_block(n, attitude, dt, by_rate, p + 9 * n);
      copy(3 * n, p + 3 * n, attitude);
    }
    if (side == 0) transpose(n, p);
  }
  for (int i = 0; i < half / 3; i++) add_integrated_noise(state, 3 * i, half + 3 * i, square(coefficients[i]), dt);
}

/* The twin of `Propagator.propagate_readably`, with sensors/imu.py and the models of filtering/motion.py.
 * A sparse Jacobian acts on a covariance's rows, then on its columns. */
#include "kernels.h"

#define TWIN "quat_ici_ros.filtering.propagation"
#define BRIEF 1e-4

/* The coefficients begin with `imu.GAP_LIMITS_NS`, and go on with the motion model's own. */
enum { HOLD_NS, MAX_GAP_NS, FREE_GAP_NS, DOUBT_SCALE_NS, GAP_LIMITS };
enum { CONSTANT_VELOCITY_COEFFICIENTS = 2, INERTIAL_COEFFICIENTS = 11 };

typedef struct {
  double end, reading[6], doubt; /* `end` in seconds from the epoch's start */
} Step;

typedef struct {
  const double *limits;
  Step *steps;
  int count;
  long long start_ns, at_ns;
  bool has_previous;
  long long previous_ns;
  double previous[6];
} Schedule;

static double doubt_of(const double *limits, long long gap_ns) {
  return square(fmax((double)gap_ns - limits[FREE_GAP_NS], 0) / limits[DOUBT_SCALE_NS]);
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
    long long held_ns = (long long)fmin((double)(until_ns - schedule->previous_ns), schedule->limits[HOLD_NS]);
    add_step(schedule, schedule->previous_ns + held_ns, schedule->previous, doubt_of(schedule->limits, 2 * held_ns));
  }
  add_step(schedule, until_ns, (double[6]){0}, 1);
}

/* Those that reach `until_ns`. Returns their number, at most twice the samples plus two, or -1 with an exception set. */
static int steps_of(Pool *pool, const double *limits, PyObject *samples, long long start_ns, long long end_ns, long long until_ns,
                    Step *steps) {
  Schedule schedule = {.limits = limits, .steps = steps, .start_ns = start_ns, .at_ns = start_ns};
  for (Py_ssize_t i = 0; i < PyTuple_GET_SIZE(samples) && schedule.at_ns < until_ns; i++) {
    PyObject **sample = items_of(pool, PyTuple_GET_ITEM(samples, i), 7);
    if (!sample) return -1;
    long long stamp_ns = integer_of(sample[0]);
    double r[6];
    for (int k = 0; k < 6; k++) r[k] = number_of(sample[1 + k]);
    if (stamp_ns > end_ns) break;
    long long gap_ns = stamp_ns - schedule.previous_ns;
    if (!schedule.has_previous || (double)gap_ns > limits[MAX_GAP_NS]) {
      hold_then_coast(&schedule, stamp_ns);
    } else if (stamp_ns > schedule.at_ns) {
      double share = (double)gap_ns <= limits[HOLD_NS] ? 0.5 * (double)gap_ns / (double)(stamp_ns - schedule.at_ns) : 0.5;
      double reading[6];
      for (int k = 0; k < 6; k++) reading[k] = schedule.previous[k] + share * (r[k] - schedule.previous[k]);
      add_step(&schedule, stamp_ns, reading, doubt_of(limits, gap_ns));
    }
    schedule.has_previous = true;
    schedule.previous_ns = stamp_ns;
    copy(6, schedule.previous, r);
  }
  hold_then_coast(&schedule, end_ns);
  return schedule.count;
}

PyObject *kernel_turned_samples(Pool *pool, PyObject *args) {
  PyObject **given = arguments(args, 2), *samples = given ? tuple_from(pool, given[0]) : NULL;
  Array rotation;
  if (!samples || !borrow_shaped(pool, given[1], &rotation, SHAPE(3, 3))) return NULL;
  PyObject *turned = hold(pool, PyList_New(PyTuple_GET_SIZE(samples)));
  for (Py_ssize_t i = 0; turned && i < PyTuple_GET_SIZE(samples); i++) {
    PyObject **sample = items_of(pool, PyTuple_GET_ITEM(samples, i), 7);
    if (!sample) return NULL;
    PyObject *fields[7] = {Py_NewRef(sample[0])};
    double r[6];
    for (int k = 0; k < 6; k++) r[k] = number_of(sample[1 + k]);
    for (int k = 0; k < 6; k++) fields[1 + k] = PyFloat_FromDouble(dot(3, rotation.data + 3 * (k % 3), r + k / 3 * 3));
    PyObject *record = new_record(NULL, 7, fields);
    if (!record) return NULL;
    PyList_SET_ITEM(turned, i, record);
  }
  return Py_XNewRef(turned);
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

/* An inertial step's Jacobian: the attitude in its middle, and the specific force in the world. */
typedef struct {
  double middle[9], force[3], dt;
} Strapdown;

/* Applies it to one error, whose entries lie `stride` apart. */
static inline void carry_error(const Strapdown *s, bool has_biases, int stride, double *error) {
  double *position = error, *attitude = error + 3 * stride, *velocity = error + 6 * stride;
  double half_turn[3] = {0}, by_bias[3] = {0}, tilt[3], by_tilt[3];
  for (int i = 0; i < 3; i++) {
    for (int k = 0; has_biases && k < 3; k++) {
      half_turn[i] += s->middle[3 * i + k] * error[(9 + k) * stride];
      by_bias[i] += s->middle[3 * i + k] * error[(12 + k) * stride];
    }
    tilt[i] = attitude[i * stride] - (half_turn[i] *= s->dt / 2);
  }
  cross(tilt, s->force, by_tilt);
  for (int i = 0; i < 3; i++) {
    double gained = s->dt * (by_tilt[i] - by_bias[i]);
    position[i * stride] += s->dt * (velocity[i * stride] + gained / 2);
    attitude[i * stride] = tilt[i] - half_turn[i];
    velocity[i * stride] += gained;
  }
}

/* The biases' rows stay as they are, but for their mirrored part. */
static inline void carry_inertial(int n, Strapdown s, double *restrict p, double *restrict jacobian) {
  for (int j = 0; j < n; j++) carry_error(&s, n > 9, n, p + j);
  for (int i = 0; i < 9; i++) {
    carry_error(&s, n > 9, 1, p + i * n);
    for (int j = 9; j < n; j++) p[j * n + i] = p[i * n + j];
  }
  for (int j = 0; jacobian && j < n; j++) carry_error(&s, n > 9, n, jacobian + j);
}

static void propagate_inertial(State state, const double *coefficients, const Step *step, double dt, double *jacobian) {
  enum { GYRO, ACCELEROMETER, GYRO_WALK, ACCELEROMETER_WALK, SILENT_TURN, SILENT_ACCELERATION, GRAVITY, TURN_SHARE, PIVOT };
  int n = state.size;
  Strapdown strapdown = {.dt = dt};
  double *mean = state.mean, *p = state.covariance, *middle = strapdown.middle, *force = strapdown.force;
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
  /* Constant sizes let the compiler unroll. */
  n > 9 ? carry_inertial(15, strapdown, p, jacobian) : carry_inertial(9, strapdown, p, jacobian);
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

static void constant_velocity_rows(State state, double *p, const double *rotation, const double *by_rate, double dt) {
  int n = state.size;
  add_scaled(3 * n, p, dt, p + n / 2 * n);
  if (!state.oriented) return;
  double attitude[3 * 12];
  multiply(3, 3, n, rotation, p + 3 * n, attitude);
  add_block(n, attitude, dt, by_rate, p + 9 * n);
  copy(3 * n, p + 3 * n, attitude);
}

static void propagate_constant_velocity(State state, const double *coefficients, double dt, double *jacobian) {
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
    constant_velocity_rows(state, p, rotation, by_rate, dt);
    if (side == 0) transpose(n, p);
  }
  if (jacobian) constant_velocity_rows(state, jacobian, rotation, by_rate, dt);
  for (int i = 0; i < half / 3; i++) add_integrated_noise(state, 3 * i, half + 3 * i, square(coefficients[i]), dt);
}

static PyObject *propagate(Pool *pool, PyObject *args, bool with_jacobian) {
  PyObject **given = arguments(args, 5), **belief = given ? items_of(pool, given[1], 2) : NULL;
  if (!belief) return NULL;
  PyObject *inputs = given[2], *samples = GET(inputs, samples);
  long long start_ns = INTEGER(inputs, start_ns), end_ns = INTEGER(inputs, end_ns);
  long long from_ns = integer_of(given[3]), until_ns = integer_of(given[4]);
  Array coefficients, mean, covariance, jacobian = {0};
  if (!borrow_shaped(pool, given[0], &coefficients, SHAPE(-1)) || !copy_belief(pool, belief[0], belief[1], &mean, &covariance))
    return NULL;
  State state = state_of(&mean, &covariance);
  if (with_jacobian) {
    if (!create(pool, &jacobian, 2, covariance.shape)) return NULL;
    for (int i = 0; i < state.size * state.size; i++) jacobian.data[i] = i % (state.size + 1) == 0;
  }
  Py_ssize_t count = coefficients.shape[0] - GAP_LIMITS;
  const double *model = coefficients.data + GAP_LIMITS;
  double at = (double)(from_ns - start_ns) * 1e-9, until = (double)(until_ns - start_ns) * 1e-9;
  if (count == CONSTANT_VELOCITY_COEFFICIENTS && state.size == (state.oriented ? 12 : 6)) {
    propagate_constant_velocity(state, model, until - at, jacobian.data);
  } else if (count == INERTIAL_COEFFICIENTS && state.oriented && (state.size == 9 || state.size == 15)) {
    if (!(samples = tuple_from(pool, samples))) return NULL;
    Step *steps = scratch(pool, 2 * PyTuple_GET_SIZE(samples) + 2, sizeof(Step));
    int step_count = steps ? steps_of(pool, coefficients.data, samples, start_ns, end_ns, until_ns, steps) : -1;
    if (step_count < 0) return NULL;
    for (const Step *step = steps; step < steps + step_count && at < until; step++) {
      double reach = fmin(until, step->end);
      if (reach <= at) continue;
      propagate_inertial(state, model, step, reach - at, jacobian.data);
      at = reach;
    }
  } else {
    return PyErr_Format(PyExc_ValueError, "the belief is not of this motion model");
  }
  symmetrise(state.size, state.covariance);
  if (with_jacobian) return PyTuple_Pack(3, mean.object, jacobian.object, covariance.object);
  return RECORD(GLOBAL(Belief), Py_NewRef(mean.object), Py_NewRef(covariance.object));
}

PyObject *kernel_propagate(Pool *pool, PyObject *args) { return propagate(pool, args, false); }

/* Of a belief with no error, whose covariance then is the noise gained. */
PyObject *kernel_transition(Pool *pool, PyObject *args) { return propagate(pool, args, true); }

/* The twins of the models in filtering/motion.py, of filtering/propagation.py and of the steps in sensors/imu.py.
 * A sparse Jacobian acts on a covariance's rows, then on its columns. */
#include "kernels.h"

#define TWIN "quat_ici_ros.sensors.imu"
#define BRIEF 1e-4

/* As in `imu.GAP_LIMITS_NS`. */
enum { HOLD_NS, MAX_GAP_NS, FREE_GAP_NS, DOUBT_SCALE_NS, GAP_LIMITS };
enum { CONSTANT_VELOCITY_COEFFICIENTS = 2, INERTIAL_COEFFICIENTS = 11 };

typedef struct {
  long long end_ns;
  double reading[6], doubt;
} Step;

typedef struct {
  const double *limits;
  Step *steps;
  int count;
  long long at_ns;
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
  step->end_ns = until_ns;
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

/* The index of the last sample that is stamped by then, or 0. */
static Py_ssize_t last_by(Pool *pool, PyObject *samples, long long stamp_ns) {
  Py_ssize_t low = 0, high = PyTuple_GET_SIZE(samples);
  while (high - low > 1) {
    Py_ssize_t middle = (low + high) / 2;
    PyObject **sample = items_of(pool, PyTuple_GET_ITEM(samples, middle), 7);
    *(sample && integer_of(sample[0]) <= stamp_ns ? &low : &high) = middle;
  }
  return low;
}

/* Those that span `from_ns` to `until_ns`. Returns their number, or -1 with an exception set. */
static int steps_of(Pool *pool, PyObject *given, long long start_ns, long long end_ns, long long from_ns, long long until_ns,
                    Step **result) {
  PyObject *samples = tuple_from(pool, given);
  Step *steps = *result = samples ? scratch(pool, 2 * PyTuple_GET_SIZE(samples) + 2, sizeof(Step)) : NULL;
  if (!steps) return -1;
  double limits[GAP_LIMITS];
  numbers_of(GLOBAL(GAP_LIMITS_NS), GAP_LIMITS, limits);
  Schedule schedule = {.limits = limits, .steps = steps, .at_ns = start_ns};
  for (Py_ssize_t i = last_by(pool, samples, from_ns); i < PyTuple_GET_SIZE(samples) && schedule.at_ns < until_ns; i++) {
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

PyObject *kernel_steps_between(Pool *pool, PyObject *args) {
  PyObject **given = arguments(args, 5);
  if (!given) return NULL;
  long long start_ns = integer_of(given[1]), end_ns = integer_of(given[2]), at_ns = integer_of(given[3]), until_ns = integer_of(given[4]);
  Step *steps;
  int total = steps_of(pool, given[0], start_ns, end_ns, at_ns, until_ns, &steps), first = 0, count = 0;
  while (first < total && steps[first].end_ns <= at_ns) first++;
  for (long long reach_ns = at_ns; first + count < total && reach_ns < until_ns; count++) reach_ns = steps[first + count].end_ns;
  Array durations, rates, forces, doubts;
  if (!create(pool, &durations, SHAPE(count)) || !create(pool, &rates, SHAPE(count, 3)) ||
      !create(pool, &forces, SHAPE(count, 3)) || !create(pool, &doubts, SHAPE(count)))
    return NULL;
  for (int i = 0; i < count; i++) {
    const Step *step = steps + first + i;
    durations.data[i] = (double)((step->end_ns < until_ns ? step->end_ns : until_ns) - at_ns) * 1e-9;
    copy(3, rates.data + 3 * i, step->reading);
    copy(3, forces.data + 3 * i, step->reading + 3);
    doubts.data[i] = step->doubt, at_ns = step->end_ns;
  }
  return RECORD(GLOBAL(ImuSteps), Py_NewRef(durations.object), Py_NewRef(rates.object), Py_NewRef(forces.object),
                Py_NewRef(doubts.object));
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

static HOT void propagate_inertial(State state, const double *coefficients, const Step *step, double dt, double *jacobian) {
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

#undef TWIN
#define TWIN "quat_ici_ros.filtering.propagation"

typedef struct {
  bool is_inertial;
  double coefficients[INERTIAL_COEFFICIENTS];
} Model;

static bool read_model(PyObject *coefficients, State state, Model *model) {
  Py_ssize_t count = length_of(coefficients);
  model->is_inertial = count == INERTIAL_COEFFICIENTS;
  if (model->is_inertial ? state.oriented && (state.size == 9 || state.size == 15)
                         : count == CONSTANT_VELOCITY_COEFFICIENTS && state.size == (state.oriented ? 12 : 6))
    numbers_of(coefficients, (int)count, model->coefficients);
  else if (!PyErr_Occurred())
    PyErr_Format(PyExc_ValueError, "the belief is not of this motion model");
  return !PyErr_Occurred();
}

bool propagate_state(Pool *pool, State state, PyObject *coefficients, PyObject *inputs, long long at_ns, long long until_ns) {
  Model model;
  if (!read_model(coefficients, state, &model)) return false;
  if (model.is_inertial) {
    Step *steps;
    int count = steps_of(pool, GET(inputs, samples), INTEGER(inputs, start_ns), INTEGER(inputs, end_ns), at_ns, until_ns, &steps);
    for (int i = 0; i < count && at_ns < until_ns; i++) {
      long long reach_ns = steps[i].end_ns < until_ns ? steps[i].end_ns : until_ns;
      if (reach_ns <= at_ns) continue;
      propagate_inertial(state, model.coefficients, steps + i, (double)(reach_ns - at_ns) * 1e-9, NULL);
      at_ns = reach_ns;
    }
  } else {
    propagate_constant_velocity(state, model.coefficients, (double)(until_ns - at_ns) * 1e-9, NULL);
  }
  symmetrise(state.size, state.covariance);
  return !PyErr_Occurred();
}

PyObject *kernel_propagate(Pool *pool, PyObject *args) {
  PyObject **given = arguments(args, 5), **belief = given ? items_of(pool, given[1], 2) : NULL;
  Array mean, covariance;
  if (!belief || !copy_belief(pool, belief[0], belief[1], &mean, &covariance) ||
      !propagate_state(pool, state_of(&mean, &covariance), given[0], given[2], integer_of(given[3]), integer_of(given[4])))
    return NULL;
  return RECORD(GLOBAL(Belief), Py_NewRef(mean.object), Py_NewRef(covariance.object));
}

/* It propagates a belief with no error, whose covariance then is the noise gained. */
PyObject *kernel_transition(Pool *pool, PyObject *args) {
  PyObject **given = arguments(args, 5);
  Array old_mean, mean, jacobian, noise;
  Model model;
  if (!given || !borrow_shaped(pool, given[2], &old_mean, SHAPE(-1))) return NULL;
  long long n = integer_of(given[1]), length = old_mean.shape[0];
  if (n < 6 || n > MAX_SIZE || (length != n + 1 && length != n + 4))
    return PyErr_Occurred() ? NULL : PyErr_Format(PyExc_ValueError, "the belief is not of this motion model");
  if (!create(pool, &mean, SHAPE(length)) || !create(pool, &jacobian, SHAPE(n, n)) || !create(pool, &noise, SHAPE(n, n))) return NULL;
  State state = state_of(&mean, &noise);
  if (!read_model(given[0], state, &model)) return NULL;
  copy((int)length, mean.data, old_mean.data);
  clear((int)(n * n), noise.data);
  clear((int)(n * n), jacobian.data);
  for (int i = 0; i < n; i++) jacobian.data[i * (n + 1)] = 1;
  if (model.is_inertial) {
    Array durations, rates, forces, doubts;
    if (!borrow_shaped(pool, GET(given[4], durations), &durations, SHAPE(-1)) ||
        !borrow_shaped(pool, GET(given[4], angular_rates), &rates, SHAPE(durations.shape[0], 3)) ||
        !borrow_shaped(pool, GET(given[4], specific_forces), &forces, SHAPE(durations.shape[0], 3)) ||
        !borrow_shaped(pool, GET(given[4], doubts), &doubts, SHAPE(durations.shape[0])))
      return NULL;
    for (Py_ssize_t i = 0; i < durations.shape[0]; i++) {
      Step step = {.doubt = doubts.data[i]};
      copy(3, step.reading, rates.data + 3 * i);
      copy(3, step.reading + 3, forces.data + 3 * i);
      propagate_inertial(state, model.coefficients, &step, durations.data[i], jacobian.data);
    }
  } else {
    propagate_constant_velocity(state, model.coefficients, number_of(given[3]), jacobian.data);
  }
  symmetrise(state.size, state.covariance);
  return PyTuple_Pack(3, mean.object, jacobian.object, noise.object);
}

PyObject *kernel_carried(Pool *pool, PyObject *args) {
  PyObject **given = arguments(args, 4);
  Array old, jacobian, noise, covariance;
  if (!given || !borrow_shaped(pool, given[0], &old, SHAPE(-1, -1))) return NULL;
  int n = (int)old.shape[0];
  if (n < 1 || n > MAX_SIZE || old.shape[1] != n) return PyErr_Format(PyExc_ValueError, "an array has the wrong shape");
  if (!borrow_shaped(pool, given[1], &jacobian, SHAPE(n, n)) || !borrow_shaped(pool, given[2], &noise, SHAPE(n, n)) ||
      !create(pool, &covariance, SHAPE(n, n)))
    return NULL;
  double half[n * n];
  for (int i = 0; i < n; i++) combine(n, n, jacobian.data + i * n, old.data, half + i * n);
  transpose(n, half);
  for (int i = 0; i < n; i++) combine(n, n, jacobian.data + i * n, half, covariance.data + i * n);
  add_scaled(n * n, covariance.data, number_of(given[3]), noise.data);
  symmetrise(n, covariance.data);
  return Py_NewRef(covariance.object);
}

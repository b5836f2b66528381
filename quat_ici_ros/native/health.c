/* The twin of health.py. */
#include "kernels.h"

/* One camera's column of the table. */
typedef struct {
  double used, gated, suspect_time, noise, declared, distance, direction[3], freshness, agreement, weight;
  double bias[3], chance, power, scatter, suspect, lasting, lessons, alone, together, untried;
} Camera;

#define ROWS (int)(sizeof(Camera) / sizeof(double))
#define MEMORY 0.4
#define AGREEMENT_GAIN 0.4
#define BIAS_GAIN 0.2
#define POWER_GAIN 0.04
#define LASTING_EPOCHS 400
#define MIN_WEIGHT 1e-3
#define TRIAL_LESSONS 4.0
#define MAX_USUAL 6e-4
#define HEAVY_TAILS 1.5
#define CLIP_SIGMAS 3.0
#define CORROBORATION 0.5
#define USUAL_RATIO 3.0
#define CORRELATED_RAYS 3.0
#define SUSPECT_RATIO 16.0
#define CLEARED_RATIO 6.0

/* Sums over one camera's rays of an epoch. The `faced` ones had the target before the camera. */
typedef struct {
  double rays, used, faced, weight, noise, declared, predicted, scatter, change[3], reach, others;
  const double *last_used;
} Tally;

static double expected(const Camera *camera) { return camera->noise + camera->declared + camera->together; }

static double votes(const Camera *camera) {
  double excused = camera->alone / fmax(expected(camera), 1e-300);
  return camera->freshness * camera->agreement * (1 - camera->suspect) / (1 + square(excused / SUSPECT_RATIO));
}

static void tally_ray(Tally *tally, const double *row) {
  tally->rays++;
  tally->faced += row[NOISE] > 0;
  tally->noise += row[NOISE];
  tally->declared += row[DECLARED];
  tally->predicted += row[PREDICTED];
  if (!(row[USED] > 0)) return;
  tally->used++;
  tally->weight += row[WEIGHT];
  tally->scatter += dot(3, row + ERROR, row + ERROR) / (2 * row[NOISE]);
  tally->last_used = row;
}

static void count_and_locate(Camera *camera, Tally *tally) {
  camera->used += tally->used;
  camera->gated += tally->rays - tally->used;
  camera->agreement += fmax(AGREEMENT_GAIN, 1 - camera->freshness) * (tally->used / tally->rays - camera->agreement);
  camera->freshness = 1;
  camera->weight += tally->weight;
  if (!tally->faced) return;
  camera->noise = tally->noise / tally->faced;
  camera->declared = tally->declared / tally->faced;
  tally->reach = CLIP_SIGMAS * sqrt(expected(camera) + dot(3, camera->bias, camera->bias));
  if (!tally->used) return;
  camera->distance = tally->last_used[DISTANCE];
  copy(3, camera->direction, tally->last_used + DIRECTION);
  camera->scatter += (camera->scatter ? POWER_GAIN : 1) * (tally->scatter / tally->used - camera->scatter);
}

static void tally_change(Tally *tally, const Camera *camera, const double *row) {
  double change[3];
  for (int i = 0; i < 3; i++) change[i] = row[ERROR + i] - camera->bias[i];
  add_scaled(3, tally->change, tally->reach / fmax(sqrt(dot(3, change, change)), tally->reach), change);
}

static double hidden(double support) { return HEAVY_TAILS / (1 - 1.5 / fmax(support, 2)); }

static void learn(Camera *camera, const Tally *tally, double support) {
  double noise = expected(camera), predicted = tally->predicted / tally->faced;
  double gain = BIAS_GAIN * noise / (noise + predicted);
  add_scaled(3, camera->bias, gain / tally->faced, tally->change);
  camera->chance = square(1 - gain) * camera->chance + square(gain) * (camera->noise / tally->faced + predicted);
  double excess = dot(3, camera->bias, camera->bias) / 2 - camera->chance;
  camera->untried *= exp(-gain / BIAS_GAIN / TRIAL_LESSONS);
  camera->lessons = fmin(camera->lessons + 1, LASTING_EPOCHS);
  camera->power += fmax(POWER_GAIN, 1 / (camera->lessons + 1)) * (excess - camera->power);
  if (camera->suspect) return;
  double bounded = fmin(excess * hidden(support), SUSPECT_RATIO * (noise + fmax(camera->lasting, 0)));
  camera->lasting += (bounded - camera->lasting) / camera->lessons;
}

static int ascending(const void *a, const void *b) {
  return (*(const double *)a > *(const double *)b) - (*(const double *)a < *(const double *)b);
}

static void judge(Py_ssize_t count, Camera *cameras, double *powers, double duration) {
  size_t tried = 0;
  bool newly_suspect = false;
  double heard = 0;
  for (Camera *camera = cameras; camera < cameras + count; camera++) {
    if (camera->lessons >= TRIAL_LESSONS) powers[tried++] = camera->power;
    heard += camera->noise > 0;
  }
  qsort(powers, tried, sizeof(double), ascending);
  double usual = tried ? fmax(fmin(powers[(tried - 1) / 2], MAX_USUAL), 0) : 0;
  for (Camera *camera = cameras; camera < cameras + count; camera++) {
    double untried = heard > 1 ? camera->untried : 0, tolerated = camera->noise + camera->declared + usual + untried;
    double level = fmax(camera->power, dot(3, camera->bias, camera->bias) / 2 - 4 * camera->chance);
    camera->alone = CORRELATED_RAYS * fmax(level - fmax(USUAL_RATIO * usual, untried) - camera->declared, 0);
    camera->together = fmax(fmax(CORRELATED_RAYS * usual, untried) - camera->declared, 0);
    bool suspect = camera->power > tolerated * (camera->suspect > 0 ? CLEARED_RATIO : SUSPECT_RATIO);
    newly_suspect |= suspect && !camera->suspect;
    camera->suspect = suspect;
    camera->suspect_time += duration * suspect;
  }
  for (Camera *camera = cameras; newly_suspect && camera < cameras + count; camera++)
    if (!camera->suspect) camera->lessons = fmin(camera->lessons, TRIAL_LESSONS);
}

static void find_floor(Py_ssize_t count, const Camera *cameras, double support, double *distance,
                       double *position, double *attitude) {
  double total = 0, lessons = 0, pooled = 0;
  double inverse[9] = {1e-2, 0, 0, 0, 1e-2, 0, 0, 0, 1e-2}, pull[9] = {0}, half[9];
  *distance = *attitude = 0;
  clear(9, position);
  for (const Camera *camera = cameras; camera < cameras + count; camera++) {
    total += camera->weight;
    double typical = (1 - camera->suspect) * camera->noise / fmax(camera->noise + camera->declared, 1e-300);
    lessons += camera->lessons * typical;
    pooled += camera->lessons * typical * camera->lasting;
  }
  if (!(total > MIN_WEIGHT)) return;
  pooled = fmax(pooled / fmax(lessons, 1), 0);
  for (const Camera *camera = cameras; camera < cameras + count; camera++) {
    double weight = camera->weight / total;
    double variance = fmax(fmax(camera->declared, camera->power * hidden(support)), fmax(camera->lasting, pooled));
    for (int i = 0; i < 9; i++) {
      double across = (i % 4 == 0) - camera->direction[i / 3] * camera->direction[i % 3];
      inverse[i] += weight * across;
      pull[i] += square(weight * camera->distance) * variance * across;
    }
    *distance += weight * camera->distance;
    *attitude += square(weight) * variance;
  }
  if (!invert_definite(3, inverse)) return;
  multiply(3, 3, 3, inverse, pull, half);
  multiply(3, 3, 3, half, inverse, position);
  symmetrise(3, position);
}

PyObject *kernel_assess(Pool *pool, PyObject *args) {
  PyObject *table_object, *residuals_object;
  Array table, residuals, new_table, position;
  double duration, support, agreeing = 0, opposing = 0, distance, attitude;
  int adaptive;
  if (!PyArg_ParseTuple(args, "OOddp", &table_object, &residuals_object, &duration, &support, &adaptive) ||
      !borrow_shaped(pool, table_object, &table, SHAPE(ROWS, -1)) ||
      !borrow_shaped(pool, residuals_object, &residuals, SHAPE(-1, RESIDUAL_COLUMNS)) ||
      !create(pool, &new_table, SHAPE(ROWS, table.shape[1])) || !create(pool, &position, SHAPE(3, 3)))
    return NULL;
  Py_ssize_t count = table.shape[1];
  Camera *cameras = scratch(pool, count, sizeof(Camera));
  Tally *tallies = cameras ? scratch(pool, count, sizeof(Tally)) : NULL;
  if (!tallies) return NULL;
  const double *rows_end = residuals.data + residuals.shape[0] * RESIDUAL_COLUMNS;
  double fading = exp(-duration / MEMORY);
  for (Py_ssize_t c = 0; c < count; c++) {
    double column[ROWS];
    for (int r = 0; r < ROWS; r++) column[r] = table.data[r * count + c];
    memcpy(cameras + c, column, sizeof column);
    tallies[c] = (Tally){.others = support - votes(cameras + c)};
    cameras[c].freshness *= fading;
    cameras[c].weight *= fading;
  }
  for (const double *row = residuals.data; row < rows_end; row += RESIDUAL_COLUMNS) {
    if (!(row[SOURCE] >= 0 && row[SOURCE] < (double)count)) return PyErr_Format(PyExc_IndexError, "no such camera");
    tally_ray(tallies + (Py_ssize_t)row[SOURCE], row);
  }
  for (Py_ssize_t c = 0; c < count; c++)
    if (tallies[c].rays) count_and_locate(cameras + c, tallies + c);
  for (const double *row = residuals.data; row < rows_end; row += RESIDUAL_COLUMNS)
    if (row[NOISE] > 0) tally_change(tallies + (Py_ssize_t)row[SOURCE], cameras + (Py_ssize_t)row[SOURCE], row);
  for (Py_ssize_t c = 0; c < count; c++)
    if (adaptive && tallies[c].faced && tallies[c].others >= CORROBORATION) learn(cameras + c, tallies + c, support);
  if (adaptive) judge(count, cameras, new_table.data, duration);
  for (Py_ssize_t c = 0; c < count; c++) {
    double column[ROWS];
    memcpy(column, cameras + c, sizeof column);
    for (int r = 0; r < ROWS; r++) new_table.data[r * count + c] = column[r];
    agreeing += votes(cameras + c);
    opposing += cameras[c].freshness - votes(cameras + c);
  }
  find_floor(count, cameras, agreeing, &distance, position.data, &attitude);
  return Py_BuildValue("O(dddOd)", new_table.object, agreeing, opposing, distance, position.object, attitude);
}

/* The twin of tracking/votes.py. */
#include "camera_record.h"

#define TWIN "quat_ici_ros.tracking.witness"

static double doubt_after(double doubt, double passed, double gated, double most) {
  doubt += passed * CONSTANT(FOR_PASSED) + gated * CONSTANT(FOR_GATED);
  return doubt < 0 ? 0 : doubt < most ? doubt : most;
}

static double shared_doubt_after(double doubt, double passed, double gated) { return doubt_after(doubt, passed, gated, CONSTANT(MOST)); }

#undef TWIN
#define TWIN "quat_ici_ros.tracking.votes"

static bool dissents(PyObject *camera) { return NUMBER(camera, doubt) > CONSTANT(LIMIT); }

static double credit(PyObject *camera, PyObject *error) {
  double noise = NUMBER(camera, noise);
  if (FLAG(camera, suspect) || noise == 0) return 0;
  double expected = noise + NUMBER(camera, declared) + NUMBER(error, image_variance);
  return 1 / (1 + square(NUMBER(error, ray_variance) / expected / CONSTANT(SUSPECT_RATIO)));
}

PyObject *kernel_allowed_errors(Pool *pool, PyObject *args) {
  PyObject **given = arguments(args, 3), *cameras = given ? tuple_from(pool, given[0]) : NULL;
  PyObject *errors = cameras ? hold(pool, PyList_New(PyTuple_GET_SIZE(cameras))) : NULL;
  if (!errors) return NULL;
  double usual = CONSTANT(PERSISTENCE) * number_of(given[1]);
  for (Py_ssize_t c = 0; c < PyTuple_GET_SIZE(cameras); c++) {
    PyObject *camera = PyTuple_GET_ITEM(cameras, c), *error = new_slotted(GLOBAL(CameraError));
    if (!error) return NULL;
    PyList_SET_ITEM(errors, c, error);
    double bias[3], declared = NUMBER(camera, declared), allowed = greater(usual, flag_of(given[2]) ? NUMBER(camera, prior_variance) : 0);
    numbers_of(GET(camera, bias), 3, bias);
    double sudden = dot(3, bias, bias) / 2 - CONSTANT(SUDDEN_RATIO) * NUMBER(camera, chance_variance);
    double level = greater(NUMBER(camera, bias_variance), sudden);
    double shown = greater(sudden, NUMBER(camera, miss) / CONSTANT(SUDDEN_RATIO));
    if (FLAG(camera, outvoted) && shown > allowed + NUMBER(camera, noise) + declared) level = greater(level, CONSTANT(WORST_VARIANCE));
    SET(error, ray_variance, PyFloat_FromDouble(greater(0, CONSTANT(PERSISTENCE) * (level - allowed - declared))));
    SET(error, image_variance, PyFloat_FromDouble(greater(0, allowed - declared)));
  }
  return Py_NewRef(errors);
}

PyObject *kernel_record_images(Pool *pool, PyObject *args) {
  PyObject **given = arguments(args, 6), *associations = given ? tuple_from(pool, given[1]) : NULL;
  PyObject *heard = associations ? hold(pool, PyList_New(0)) : NULL;
  enum { UNHEARD, HEARD, COMPARED };
  Py_ssize_t count = heard ? PyList_Size(given[0]) : -1;
  char *standings = count < 0 ? NULL : scratch(pool, count, 1);
  if (!standings) return NULL;
  memset(standings, UNHEARD, (size_t)count);
  double support = number_of(given[4]), doubt = number_of(given[5]);
  for (Py_ssize_t i = 0; i < PyTuple_GET_SIZE(associations); i++) {
    PyObject *association = PyTuple_GET_ITEM(associations, i), *number = GET(association, source);
    Py_ssize_t source = integer_of(number);
    PyObject *camera = PyErr_Occurred() ? NULL : PyList_GetItem(given[0], source);
    if (!camera) return NULL;
    if (standings[source] == UNHEARD) {
      if (!(camera = duplicate(camera)) || PyList_SetItem(given[0], source, camera) || PyList_Append(heard, number)) return NULL;
      double own = freshness_of(age_s(camera, integer_of(given[2]))) * NUMBER(camera, vote);
      standings[source] = support - own >= CONSTANT(CORROBORATION) ? COMPARED : HEARD;
    }
    record_image(camera, association, given[3], standings[source] == COMPARED, support);
    double used = (double)length_of(GET(association, chosen)), keypoints = (double)INTEGER(association, keypoints);
    double passed = used * credit(camera, GET(association, error));
    bool dissented = dissents(camera);
    SET_NUMBER(camera, doubt, doubt_after(NUMBER(camera, doubt), passed, keypoints - passed, CONSTANT(MOST_OF_ONE)));
    if (!(dissented && dissents(camera))) doubt = shared_doubt_after(doubt, passed, keypoints - used);
  }
  return RECORD(NULL, Py_NewRef(heard), PyFloat_FromDouble(doubt));
}

PyObject *kernel_cast_votes(Pool *pool, PyObject *args) {
  PyObject **given = arguments(args, 3), *heard = given ? tuple_from(pool, given[1]) : NULL;
  for (Py_ssize_t i = 0; heard && i < PyTuple_GET_SIZE(heard); i++) {
    Py_ssize_t source = integer_of(PyTuple_GET_ITEM(heard, i));
    PyObject *camera = item_at(pool, given[0], source), *error = item_at(pool, given[2], source);
    if (!error) return NULL;
    bool agrees = !dissents(camera);
    SET_NUMBER(camera, vote, agrees ? NUMBER(camera, agreement) * credit(camera, error) : 0);
    if (agrees) SET(camera, outvoted, Py_NewRef(Py_False));
  }
  Py_RETURN_NONE;
}

PyObject *kernel_count_votes(Pool *pool, PyObject *args) {
  PyObject **given = arguments(args, 2), *cameras = given ? tuple_from(pool, given[0]) : NULL;
  if (!cameras) return NULL;
  long long now_ns = integer_of(given[1]);
  double support = 0, heard = 0, dissent = 0;
  for (Py_ssize_t c = 0; c < PyTuple_GET_SIZE(cameras); c++) {
    PyObject *camera = PyTuple_GET_ITEM(cameras, c);
    double age = age_s(camera, now_ns);
    if (!(age < CONSTANT(FORGOTTEN_S))) continue;
    double freshness = freshness_of(age);
    support += freshness * NUMBER(camera, vote), heard += freshness;
    if (dissents(camera) && !FLAG(camera, outvoted)) dissent += exp(-age / CONSTANT(DISSENT_S));
  }
  return tuple_of(3, (double[]){support, heard - support, dissent});
}

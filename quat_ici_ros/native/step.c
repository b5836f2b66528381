/* The twin of `through_epoch` in filtering/step.py. It works on one copy of the belief, and calls back into Python for
 * a user's model and for all but the plainest measurements. */
#include "kernels.h"

#define TWIN "quat_ici_ros.filtering.step"

typedef struct {
  PyObject *belief;
  Array mean, covariance; /* those of `belief`, if it `is_own` */
  bool is_own;            /* Python has not seen it, so it may be changed */
} Working;

static bool own(Pool *pool, Working *w) {
  if (w->is_own) return true;
  PyObject **parts = items_of(pool, w->belief, 2);
  if (!parts || !copy_belief(pool, parts[0], parts[1], &w->mean, &w->covariance)) return false;
  w->belief = hold(pool, RECORD(GLOBAL(Belief), Py_NewRef(w->mean.object), Py_NewRef(w->covariance.object)));
  return w->is_own = w->belief != NULL;
}

static bool replace_by_call(Pool *pool, Working *w, PyObject *method, size_t count, PyObject *const *given) {
  w->is_own = false;
  return !PyErr_Occurred() && (w->belief = hold(pool, PyObject_VectorcallMethod(method, given, count, NULL)));
}

static bool propagate(Pool *pool, Working *w, PyObject *propagator, PyObject *inputs, PyObject *from, PyObject *until) {
  PyObject *coefficients = GET(propagator, coefficients);
  long long from_ns = integer_of(from), until_ns = integer_of(until);
  if (from_ns == until_ns) return !PyErr_Occurred();
  if (!length_of(coefficients))
    return replace_by_call(pool, w, NAME(propagate), 5, (PyObject *[]){propagator, w->belief, inputs, from, until});
  return own(pool, w) && propagate_state(pool, state_of(&w->mean, &w->covariance), coefficients, inputs, from_ns, until_ns);
}

PyObject *kernel_through_epoch(Pool *pool, PyObject *args) {
  PyObject **given = arguments(args, 6), *measurements = given ? tuple_from(pool, given[1]) : NULL;
  if (!measurements) return NULL;
  PyObject *inputs = given[2], *from = given[3], *propagator = given[4], *updater = given[5], *end = GET(inputs, end_ns);
  Working w = {.belief = given[0]};
  for (Py_ssize_t i = 0; i < PyTuple_GET_SIZE(measurements); i++) {
    PyObject **pair = items_of(pool, PyTuple_GET_ITEM(measurements, i), 2);
    PyObject *stamp = pair ? hold(pool, PyObject_GetAttr(pair[1], NAME(stamp_ns))) : NULL;
    if (!stamp) return NULL;
    long long stamp_ns = integer_of(stamp);
    if (stamp_ns < integer_of(from) || stamp_ns > integer_of(end)) continue;
    if (!propagate(pool, &w, propagator, inputs, from, stamp) || !own(pool, &w)) return NULL;
    if (!update_with_whole_image(pool, state_of(&w.mean, &w.covariance), updater, pair[0], pair[1]) &&
        !replace_by_call(pool, &w, NAME(update), 4, (PyObject *[]){updater, w.belief, pair[0], pair[1]}))
      return NULL;
    from = stamp;
  }
  return propagate(pool, &w, propagator, inputs, from, end) ? Py_NewRef(w.belief) : NULL;
}

/* What the kernels share. Each is the twin of a numpy function of the same name, which defines it. */
#ifndef QUAT_ICI_KERNELS_H
#define QUAT_ICI_KERNELS_H

#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include "rotations.h"

#define MAX_SIZE 64 /* of an error state: scratch matrices live on the stack */
#define RAY_COLUMNS 10
#define KEYPOINT_COLUMNS 5

/* A row of residuals, as in update.py. */
enum { SOURCE, USED, NOISE, DECLARED, PREDICTED, WEIGHT, DISTANCE, ERROR, DIRECTION = 10, RESIDUAL_COLUMNS = 13 };

/* Arrays are borrowed from a pool that is emptied when the kernel returns, so that no error path has to track them. */
typedef struct {
  PyObject *held;
} Pool;

typedef struct {
  PyObject *object;
  double *data;
  int dimensions;
  Py_ssize_t shape[3];
} Array;

/* Each fails, as false or NULL, with an exception set. */
bool borrow(Pool *pool, PyObject *object, Array *array);
bool borrow_shaped(Pool *pool, PyObject *object, Array *array, int dimensions, const Py_ssize_t *shape); /* -1: any */
bool create(Pool *pool, Array *array, int dimensions, const Py_ssize_t *shape);
bool borrow_belief(Pool *pool, PyObject *mean_object, PyObject *covariance_object, Array *mean, Array *covariance);
PyObject *hold(Pool *pool, PyObject *new_reference);
void *scratch(Pool *pool, Py_ssize_t count, size_t each);
PyObject *not_definite(void);

#define SHAPE(...) (int)(sizeof((Py_ssize_t[]){__VA_ARGS__}) / sizeof(Py_ssize_t)), (Py_ssize_t[]){__VA_ARGS__}

typedef struct {
  int size;
  bool oriented;
  double *mean, *covariance;
} State;

void correct_state(State state, const double *error);

typedef struct {
  double end, reading[6], doubt; /* `end` in seconds from the epoch's start */
} Step;

/* Returns the number of steps, at most twice the samples plus two, or -1 with an exception set. */
int steps_of(PyObject *samples, long long start_ns, long long end_ns, Step *steps);
void propagate_inertial(State state, const double *coefficients, const Step *step, double dt);
void propagate_constant_velocity(State state, const double *coefficients, double dt);

/* A ray's covariance on two axes perpendicular to it. */
void ray_noise(const double *ray, const double *axes, double *noise);
const double *find_keypoint(const Array *keypoints, double id);

#define KERNELS(X) X(advance) X(align) X(assess) X(check_belief) X(check_view) X(ci) X(correct) X(ici) X(make_rays)
#define DECLARE(name) PyObject *kernel_##name(Pool *pool, PyObject *args);
KERNELS(DECLARE)

#endif

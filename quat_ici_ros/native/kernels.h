/* What the kernels share. Each is the twin of a numpy function of the same name, which defines it. */
#ifndef QUAT_ICI_KERNELS_H
#define QUAT_ICI_KERNELS_H

#include "records.h"
#include "rotations.h"

#define MAX_SIZE 64 /* of an error state: scratch matrices live on the stack */
#define MAX_DIMENSIONS 8
#define RAY_COLUMNS 10
#define KEYPOINT_COLUMNS 5
#define POOL_SIZE 128 /* objects that a pool holds without a list */

/* Arrays are borrowed from a pool that is emptied when the kernel returns, so that no error path has to track them. */
typedef struct {
  int count;
  PyObject *held[POOL_SIZE], *more;
} Pool;

typedef struct {
  PyObject *object;
  double *data;
  int dimensions;
  Py_ssize_t shape[MAX_DIMENSIONS];
} Array;

/* Each fails, as false or NULL, with an exception set. */
bool borrow(Pool *pool, PyObject *object, Array *array);
bool borrow_shaped(Pool *pool, PyObject *object, Array *array, int dimensions, const Py_ssize_t *shape); /* -1: any */
bool create(Pool *pool, Array *array, int dimensions, const Py_ssize_t *shape);
bool borrow_belief(Pool *pool, PyObject *mean_object, PyObject *covariance_object, Array *mean, Array *covariance);
bool copy_belief(Pool *pool, PyObject *mean_object, PyObject *covariance_object, Array *mean, Array *covariance);
PyObject *hold(Pool *pool, PyObject *new_reference);
void *scratch(Pool *pool, Py_ssize_t count, size_t each);
PyObject *not_definite(void);
PyObject *import_from(const char *module_name, const char *name);
PyObject **arguments(PyObject *args, int count); /* several times quicker than a format string */
PyObject *tuple_from(Pool *pool, PyObject *sequence);
PyObject **items_of(Pool *pool, PyObject *sequence, int count);
PyObject *item_at(Pool *pool, PyObject *sequence, Py_ssize_t index);

#define SHAPE(...) (int)(sizeof((Py_ssize_t[]){__VA_ARGS__}) / sizeof(Py_ssize_t)), (Py_ssize_t[]){__VA_ARGS__}

typedef struct {
  int size;
  bool oriented;
  double *mean, *covariance;
} State;

static inline State state_of(const Array *mean, const Array *covariance) {
  return (State){(int)covariance->shape[0], mean->shape[0] == covariance->shape[0] + 1, mean->data, covariance->data};
}

void correct_state(State state, const double *error);

/* These two change the state in place. Both give false with an exception set, and the second also for an image that
 * needs `Associator.update`. */
bool propagate_state(Pool *pool, State state, PyObject *coefficients, PyObject *inputs, long long from_ns, long long until_ns);
bool update_with_whole_image(Pool *pool, State state, PyObject *associator, PyObject *source, PyObject *view);

/* A ray's covariance on two axes perpendicular to it. */
void ray_noise(const double *ray, const double *axes, double *noise);
const double *find_keypoint(const Array *keypoints, double id);

/* A line for each file. */
#define KERNELS(X) \
  X(calibration_rows) \
  X(calibration_error) X(median_bias_variance) \
  X(check_belief) X(check_pose) X(check_view) X(split_detections) \
  X(carry_errors) X(move_pivot) X(shear_position) X(stack_rows) \
  X(add_products) \
  X(pose_equations) X(rays_at) \
  X(ci) X(ici) \
  X(uniform_at) \
  X(carried) X(propagate) X(steps_between) X(transition) X(turned_samples) \
  X(correlated) \
  X(frame_covariance) X(mounted) X(moved_rays) X(pose_between) \
  X(make_rays) \
  X(duplicate) \
  X(difference) X(exp) X(left_jacobian) X(log) X(multiply) X(rotate) X(skew) X(to_matrix) \
  X(align) X(correct) X(inflated) X(symmetric_inverse) X(total_variance) \
  X(through_epoch) \
  X(plain_columns) X(printed) X(stamped_text) \
  X(body_twist) \
  X(candidates) X(update_with_rays) \
  X(allowed_errors) X(cast_votes) X(count_votes) X(record_images) \
  X(packed_doubles) X(packed_prior) X(sound_imu) X(sound_prior)
#define DECLARE(name) PyObject *kernel_##name(Pool *pool, PyObject *args);
KERNELS(DECLARE)

#endif

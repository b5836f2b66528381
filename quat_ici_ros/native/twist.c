/* The twin of `body_twist` in nodes/transport/twist.py. */
#include "kernels.h"

enum { ORIENTATION = 3, VELOCITY = 7, EXTRAS = 10 };                /* of a mean */
enum { ATTITUDE_ERROR = 3, VELOCITY_ERROR = 6, EXTRAS_ERROR = 9 }; /* of an error that holds an attitude */
enum { UNORIENTED = 6, WITH_TURN_RATE = 12, WITH_BIASES = 15 };    /* sizes of an error */

/* Fills three entries of the twist, and their rows of its Jacobian. */
static void from_world(const double *R_body_world, const double *vector, int size, int column, double *twist, double *rows) {
  double crossed[9], turned[9];
  skew(vector, crossed);
  multiply(3, 3, 3, R_body_world, crossed, turned);
  for (int i = 0; i < 3; i++) {
    twist[i] = dot(3, R_body_world + 3 * i, vector);
    if (size != UNORIENTED) copy(3, rows + i * size + ATTITUDE_ERROR, turned + 3 * i);
    copy(3, rows + i * size + column, R_body_world + 3 * i);
  }
}

PyObject *kernel_body_twist(Pool *pool, PyObject *args) {
  Array mean, covariance, twist, spread;
  PyObject **given = arguments(args, 4);
  if (!given || !borrow_belief(pool, given[0], given[1], &mean, &covariance)) return NULL;
  if (!create(pool, &twist, SHAPE(6)) || !create(pool, &spread, SHAPE(6, 6))) return NULL;
  int size = (int)covariance.shape[0];
  double R_body_world[9], jacobian[6 * MAX_SIZE], product[6 * MAX_SIZE], variance = number_of(given[3]);
  to_matrix(mean.data + ORIENTATION, R_body_world);
  transpose(3, R_body_world);
  clear(6, twist.data);
  clear(6 * size, jacobian);
  from_world(R_body_world, mean.data + VELOCITY, size, size == UNORIENTED ? 3 : VELOCITY_ERROR, twist.data, jacobian);
  if (size == WITH_TURN_RATE) {
    from_world(R_body_world, mean.data + EXTRAS, size, EXTRAS_ERROR, twist.data + 3, jacobian + 3 * size);
    variance = 0;
  } else if (given[2] != Py_None) {
    numbers_of(given[2], 3, twist.data + 3);
    for (int i = 0; size == WITH_BIASES && i < 3; i++) {
      twist.data[3 + i] -= mean.data[EXTRAS + i];
      jacobian[(3 + i) * size + EXTRAS_ERROR + i] = -1;
    }
  }
  multiply(6, size, size, jacobian, covariance.data, product);
  for (int i = 0; i < 6; i++)
    for (int j = 0; j < 6; j++)
      spread.data[6 * i + j] = dot(size, product + i * size, jacobian + j * size) + (i == j && i >= 3 ? variance : 0);
  return PyTuple_Pack(2, twist.object, spread.object);
}

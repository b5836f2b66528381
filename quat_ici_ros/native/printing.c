/* The twin of `printed` in files/tables/poses.py. Python's long arithmetic is needed only where doubles leave doubt. */
#include "kernels.h"

#include <float.h>

#define MOST_DIGITS 15
#define MOST_PLACES 22 /* the largest power of ten that a double holds exactly */

static const double POWERS[] = {1e0,  1e1,  1e2,  1e3,  1e4,  1e5,  1e6,  1e7,  1e8,  1e9,  1e10, 1e11,
                                1e12, 1e13, 1e14, 1e15, 1e16, 1e17, 1e18, 1e19, 1e20, 1e21, 1e22};

/* The size in units of that decimal place, or -1 if that is too large, or too near to a half for its rounding errors. */
static long long units_of(double size, int places) {
  if (places < 0 || places > 2 * MOST_PLACES) return -1;
  double scaled = size * POWERS[places / 2] * POWERS[places - places / 2];
  if (!(scaled < POWERS[MOST_DIGITS])) return -1;
  long long whole = (long long)scaled;
  double beyond_half = scaled - (double)whole - 0.5;
  return fabs(beyond_half) > 2 * DBL_EPSILON * scaled ? whole + (beyond_half > 0) : -1;
}

/* Text is written from its end backwards. These return its new start, or NULL where they leave the number to Python. */
static char *with_digits(char *text, long long units, int places) {
  if (units < 0) return NULL;
  for (int written = 0; units || written <= places; units /= 10) {
    *--text = (char)('0' + units % 10);
    if (++written == places) *--text = '.';
  }
  return text;
}

static char *with_significant_digits(char *text, double size, int digits) {
  if (size == 0) return with_digits(text, 0, 0);
  if (!isfinite(size)) return NULL;
  int exponent = (int)floor(log10(size)), places = digits - 1 - exponent;
  long long units = units_of(size, places);
  if (!((double)units > POWERS[digits - 1] && (double)units < POWERS[digits])) return NULL; /* the exponent may be off */
  if (exponent < -4) {
    text = with_digits(with_digits(text, -exponent % 10, 0), -exponent / 10, 0);
    *--text = '-', *--text = 'e';
    places = digits - 1;
  }
  while (places && units % 10 == 0) units /= 10, places--;
  return with_digits(text, units, places);
}

static PyObject *print(double number, int digits, char kind) {
  char buffer[64], *end = buffer + sizeof buffer, *text = NULL;
  if (0 < digits && digits <= MOST_DIGITS)
    text = kind == 'f' ? with_digits(end, units_of(fabs(number), digits), digits) : with_significant_digits(end, fabs(number), digits);
  if (text && signbit(number)) *--text = '-';
  if (text) return PyUnicode_DecodeASCII(text, end - text, NULL);
  text = PyOS_double_to_string(number, kind, digits, 0, NULL);
  PyObject *exact = text ? PyUnicode_FromString(text) : NULL;
  PyMem_Free(text);
  return exact;
}

PyObject *kernel_printed(Pool *pool, PyObject *args) {
  PyObject **given = arguments(args, 2), *formats = given ? tuple_from(pool, given[1]) : NULL;
  Array numbers;
  if (!formats || !borrow_shaped(pool, given[0], &numbers, SHAPE(PyTuple_GET_SIZE(formats)))) return NULL;
  PyObject *cells = hold(pool, PyList_New(numbers.shape[0]));
  for (Py_ssize_t i = 0; cells && i < numbers.shape[0]; i++) {
    PyObject **format = items_of(pool, PyTuple_GET_ITEM(formats, i), 2);
    const char *kind = format ? PyUnicode_AsUTF8(format[1]) : NULL;
    long long digits = kind ? integer_of(format[0]) : 0;
    if (PyErr_Occurred()) return NULL;
    if (digits < 0 || digits > 99 || (*kind != 'f' && *kind != 'g')) return PyErr_Format(PyExc_ValueError, "an unknown format");
    PyObject *cell = print(numbers.data[i], (int)digits, *kind);
    if (!cell) return NULL;
    PyList_SET_ITEM(cells, i, cell);
  }
  return Py_XNewRef(cells);
}

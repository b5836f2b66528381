/* The twins of files/tables/cells.py. Python's long arithmetic is needed only where doubles leave doubt. */
#include "kernels.h"

#include <float.h>

#define MOST_DIGITS 15
#define LONGEST_CELL 512 /* the largest double, to 99 places */
#define MOST_PLACES 22 /* the largest power of ten that a double holds exactly */
#define WIDE_DIGITS 19 /* that 64 bits hold */
#define WIDE_PLACES 27 /* the largest power of five that they hold */
#define SECOND_PLACES 9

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
  unsigned long long rest = (unsigned long long)units;
  int left = places;
  for (; left > 1; left -= 2, rest /= 100) {
    unsigned pair = (unsigned)(rest % 100);
    *--text = (char)('0' + pair % 10), *--text = (char)('0' + pair / 10);
  }
  if (left) *--text = (char)('0' + rest % 10), rest /= 10;
  if (places) *--text = '.';
  do *--text = (char)('0' + rest % 10);
  while (rest /= 10);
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

/* Returns the length, which is zero with an exception set. */
static size_t print(double number, int digits, char kind, char *cell) {
  char buffer[64], *end = buffer + sizeof buffer, *text = NULL, *exact = NULL;
  if (0 < digits && digits <= MOST_DIGITS)
    text = kind == 'f' ? with_digits(end, units_of(fabs(number), digits), digits) : with_significant_digits(end, fabs(number), digits);
  if (text && signbit(number)) *--text = '-';
  if (!text && !(text = exact = PyOS_double_to_string(number, kind, digits, 0, NULL))) return 0;
  size_t length = exact ? strlen(exact) : (size_t)(end - text);
  memcpy(cell, text, length);
  PyMem_Free(exact);
  return length;
}

typedef struct Cell {
  long long column, digits;
  char kind, *text;
  size_t length;
  const struct Cell *same; /* an earlier one, whose text is used again */
} Cell;

static bool read_cells(Pool *pool, PyObject *formats, Py_ssize_t columns, Cell *cells) {
  for (Py_ssize_t i = 0; i < PyTuple_GET_SIZE(formats); i++) {
    PyObject **format = items_of(pool, PyTuple_GET_ITEM(formats, i), 3);
    const char *kind = format ? PyUnicode_AsUTF8(format[2]) : NULL;
    if (!kind) return false;
    Cell *cell = cells + i;
    *cell = (Cell){integer_of(format[0]), integer_of(format[1]), *kind, NULL, 0, NULL};
    if (PyErr_Occurred()) return false;
    if (cell->column < 0 || cell->column >= columns || cell->digits < 0 || cell->digits > 99 || (*kind != 'f' && *kind != 'g'))
      return PyErr_Format(PyExc_ValueError, "an unknown column or format");
    for (const Cell *other = cells; other < cell; other++)
      if (other->column == cell->column && other->digits == cell->digits && other->kind == cell->kind) cell->same = other;
  }
  return true;
}

typedef struct {
  Array table;
  Cell *cells;
  Py_ssize_t count, gap;
  const char *separator;
  char *line; /* with room for a cell more */
} Printer;

/* From a table, its cells' formats and a separator. */
static bool open_printer(Pool *pool, PyObject **given, Printer *printer) {
  PyObject *formats = tuple_from(pool, given[1]);
  if (!formats || !(printer->separator = PyUnicode_AsUTF8AndSize(given[2], &printer->gap))) return false;
  printer->count = PyTuple_GET_SIZE(formats);
  return (printer->cells = scratch(pool, printer->count, sizeof(Cell))) &&
         (printer->line = scratch(pool, printer->count + 1, LONGEST_CELL + (size_t)printer->gap)) &&
         borrow_shaped(pool, given[0], &printer->table, SHAPE(-1, -1)) &&
         read_cells(pool, formats, printer->table.shape[1], printer->cells);
}

static char *print_separator(const Printer *printer, char *end) {
  for (Py_ssize_t i = 0; i < printer->gap; i++) *end++ = printer->separator[i];
  return end;
}

/* Returns the text's end, or NULL with an exception set. */
static char *print_row(const Printer *printer, Py_ssize_t row, char *end) {
  const double *numbers = printer->table.data + row * printer->table.shape[1];
  for (Cell *cell = printer->cells; cell < printer->cells + printer->count; cell++) {
    if (cell > printer->cells) end = print_separator(printer, end);
    if (cell->same) memcpy(end, cell->same->text, cell->length = cell->same->length);
    else cell->length = print(numbers[cell->column], (int)cell->digits, cell->kind, end);
    if (!cell->length) return NULL;
    cell->text = end, end += cell->length;
  }
  return end;
}

PyObject *kernel_printed(Pool *pool, PyObject *args) {
  PyObject **given = arguments(args, 3);
  Printer printer;
  PyObject *lines = given && open_printer(pool, given, &printer) ? hold(pool, PyList_New(printer.table.shape[0])) : NULL;
  for (Py_ssize_t row = 0; lines && row < printer.table.shape[0]; row++) {
    char *end = print_row(&printer, row, printer.line);
    PyObject *text = end ? PyUnicode_FromStringAndSize(printer.line, end - printer.line) : NULL;
    if (!text) return NULL;
    PyList_SET_ITEM(lines, row, text);
  }
  return Py_XNewRef(lines);
}

static char *print_stamp(long long stamp_ns, bool in_seconds, char *cell) {
  /* The last digit is written apart, since the least stamp has no positive twin. */
  char buffer[32], *end = buffer + sizeof buffer, *text = end - 1;
  *text = (char)('0' + llabs(stamp_ns % 10));
  if (in_seconds || stamp_ns / 10) text = with_digits(text, llabs(stamp_ns / 10), in_seconds ? SECOND_PLACES - 1 : 0);
  if (stamp_ns < 0) *--text = '-';
  return (char *)memcpy(cell, text, (size_t)(end - text)) + (end - text);
}

PyObject *kernel_stamped_text(Pool *pool, PyObject *args) {
  PyObject **given = arguments(args, 5), *stamps = given ? tuple_from(pool, given[0]) : NULL;
  Printer printer;
  int in_seconds = stamps ? PyObject_IsTrue(given[1]) : -1;
  if (in_seconds < 0 || !open_printer(pool, given + 2, &printer)) return NULL;
  if (PyTuple_GET_SIZE(stamps) != printer.table.shape[0]) return PyErr_Format(PyExc_ValueError, "a row has one stamp");
  PyObject *text = hold(pool, PyByteArray_FromStringAndSize(NULL, 0));
  for (Py_ssize_t row = 0, length = 0; text && row < printer.table.shape[0]; row++) {
    long long stamp_ns = integer_of(PyTuple_GET_ITEM(stamps, row));
    if (PyErr_Occurred()) return NULL;
    char *end = print_row(&printer, row, print_separator(&printer, print_stamp(stamp_ns, in_seconds, printer.line)));
    if (!end) return NULL;
    *end++ = '\n';
    if (PyByteArray_Resize(text, length + (end - printer.line))) return NULL;
    memcpy(PyByteArray_AS_STRING(text) + length, printer.line, (size_t)(end - printer.line));
    length += end - printer.line;
  }
  return Py_XNewRef(text);
}

typedef struct {
  const char *start, *end;
} Span;

typedef struct {
  unsigned long long units;
  int digits, places; /* digits from the first that is not zero. No places, -1, without a point */
  bool is_negative;
} Decimal;

/* False for anything but a sign, digits and a point. The units mean nothing beyond WIDE_DIGITS. */
static bool read_decimal(Span cell, Decimal *number) {
  const char *first = cell.start + (*cell.start == '-'), *point = NULL;
  unsigned long long units = 0;
  int digits = 0;
  for (const char *at = first; at < cell.end; at++) {
    unsigned digit = (unsigned)(*at - '0');
    if (digit < 10) units = 10 * units + digit, digits += digits || digit;
    else if (*at == '.' && !point) point = at;
    else return false;
  }
  *number = (Decimal){units, digits, point ? (int)(cell.end - point) - 1 : -1, first > cell.start};
  return cell.end - first > (point != NULL);
}

static PyObject *string_of(Span cell) { return PyUnicode_DecodeASCII(cell.start, cell.end - cell.start, NULL); }

/* The double nearest to the number's size, as Python gives it, or -1 if that takes longer arithmetic. */
static double size_of(Decimal number) {
  int places = number.places > 0 ? number.places : 0;
  if (number.digits <= MOST_DIGITS && places <= MOST_PLACES) return (double)number.units / POWERS[places]; /* both exact */
#ifdef __SIZEOF_INT128__
  if (0 < number.digits && number.digits <= WIDE_DIGITS && places <= WIDE_PLACES) {
    /* A quotient of 63 or 64 bits, with any remainder in the last, is rounded as the true one would be. */
    unsigned long long fives = 1;
    for (int i = 0; i < places; i++) fives *= 5;
    int shift = 63 + __builtin_clzll(number.units) - __builtin_clzll(fives);
    unsigned __int128 shifted = (unsigned __int128)number.units << shift;
    unsigned long long quotient = (unsigned long long)(shifted / fives);
    return ldexp((double)(quotient | ((unsigned __int128)quotient * fives != shifted)), -shift - places);
  }
#endif
  return -1;
}

/* These three may leave an exception set. */
static double float_of(Span cell) {
  Decimal number;
  bool is_plain = read_decimal(cell, &number);
  double size = is_plain ? size_of(number) : -1;
  if (size >= 0) return number.is_negative ? -size : size;
  char *end = NULL;
  double value = is_plain ? PyOS_string_to_double(cell.start, &end, NULL) : 0;
  if (end == cell.end) return value;
  PyObject *text = string_of(cell), *parsed = text ? PyFloat_FromString(text) : NULL;
  value = parsed ? PyFloat_AS_DOUBLE(parsed) : NAN;
  Py_XDECREF(text);
  Py_XDECREF(parsed);
  return value;
}

static int64_t int_of(Span cell) {
  Decimal number;
  if (read_decimal(cell, &number) && number.places < 0 && number.digits <= WIDE_DIGITS && number.units <= INT64_MAX)
    return (number.is_negative ? -1 : 1) * (int64_t)number.units;
  PyObject *text = string_of(cell), *parsed = text ? PyLong_FromUnicodeObject(text, 10) : NULL;
  int64_t value = parsed ? PyLong_AsLongLong(parsed) : 0;
  Py_XDECREF(text);
  Py_XDECREF(parsed);
  return value;
}

static int64_t nanoseconds_of(Span cell) {
  Decimal number;
  if (read_decimal(cell, &number) && !number.is_negative && *cell.start != '.' && 0 <= number.places && number.places <= SECOND_PLACES) {
    int zeros = SECOND_PLACES - number.places;
    unsigned long long units = number.units * (unsigned long long)POWERS[zeros];
    if (number.digits + zeros <= WIDE_DIGITS && units <= INT64_MAX) return (int64_t)units;
  }
  PyErr_SetNone(PyExc_ValueError);
  return 0;
}

static bool split_line(PyObject *line, char separator, Py_ssize_t width, Span *cells) {
  if (!PyUnicode_Check(line) || !PyUnicode_IS_ASCII(line)) return false;
  const char *at = PyUnicode_DATA(line), *end = at + PyUnicode_GET_LENGTH(line);
  for (Py_ssize_t place = 0; place < width; place++, at++) {
    for (cells[place].start = at; at < end && *at != separator; at++)
      if (*at == '"' || *at == '#' || (place == 0 && *at != '.' && (*at < '0' || *at > '9'))) return false;
    cells[place].end = at;
    if (at == cells[place].start || (at == end) != (place == width - 1)) return false;
  }
  return true;
}

PyObject *kernel_plain_columns(Pool *pool, PyObject *args) {
  PyObject **given = arguments(args, 3), *lines = given ? tuple_from(pool, given[0]) : NULL;
  Py_ssize_t gap, width, count = lines ? PyTuple_GET_SIZE(lines) : 0;
  const char *separator = lines ? PyUnicode_AsUTF8AndSize(given[1], &gap) : NULL;
  const char *kinds = separator ? PyUnicode_AsUTF8AndSize(given[2], &width) : NULL;
  Span *cells = kinds ? scratch(pool, width, sizeof(Span)) : NULL;
  PyObject *columns = cells ? hold(pool, PyList_New(width)) : NULL;
  if (!columns) return NULL;
  if (gap != 1) return PyErr_Format(PyExc_ValueError, "a separator is one character");
  for (Py_ssize_t place = 0; place < width; place++) {
    bool is_numeric = kinds[place] == 'd' || kinds[place] == 'q' || kinds[place] == 't';
    PyObject *column = is_numeric ? PyBytes_FromStringAndSize(NULL, 8 * count) : PyList_New(count);
    if (!column) return NULL;
    PyList_SET_ITEM(columns, place, column);
  }
  for (Py_ssize_t row = 0; row < count; row++) {
    if (!split_line(PyTuple_GET_ITEM(lines, row), *separator, width, cells)) Py_RETURN_NONE;
    for (Py_ssize_t place = 0; place < width; place++) {
      PyObject *column = PyList_GET_ITEM(columns, place);
      if (kinds[place] == 'd') memcpy(PyBytes_AS_STRING(column) + 8 * row, &(double){float_of(cells[place])}, 8);
      else if (kinds[place] == 'q') memcpy(PyBytes_AS_STRING(column) + 8 * row, &(int64_t){int_of(cells[place])}, 8);
      else if (kinds[place] == 't') memcpy(PyBytes_AS_STRING(column) + 8 * row, &(int64_t){nanoseconds_of(cells[place])}, 8);
      else PyList_SET_ITEM(column, row, string_of(cells[place]));
      if (!PyErr_Occurred()) continue;
      if (PyErr_ExceptionMatches(PyExc_ValueError) || PyErr_ExceptionMatches(PyExc_OverflowError)) PyErr_Clear();
      Py_RETURN_NONE;
    }
  }
  return Py_NewRef(count ? columns : Py_None);
}

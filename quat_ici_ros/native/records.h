/* Python's records, by the names of their fields: named tuples, and classes with `__slots__`.
 *
 * Nothing here reports failure by its result. It sets an exception and gives None, NaN or zero, so that a kernel can
 * run to its end, where the exception is raised. */
#ifndef QUAT_ICI_RECORDS_H
#define QUAT_ICI_RECORDS_H

#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include <stdbool.h>

/* Each use of a field remembers where that lies in the class that it met last, since a look-up costs more than the sums. */
typedef struct {
  const char *name;
  PyTypeObject *type;
  Py_ssize_t offset;
} Field;

bool locate(PyObject *record, Field *field);
PyObject *missing(const char *name);

/* A borrowed reference. */
static inline PyObject *get_field(PyObject *record, Field *field) {
  if (Py_TYPE(record) != field->type && !locate(record, field)) return Py_None;
  PyObject *value = *(PyObject **)((char *)record + field->offset);
  return value ? value : missing(field->name);
}

/* Takes over the reference. */
void set_field(PyObject *record, Field *field, PyObject *value);

/* A float that only this record holds is written over, as Python's own arithmetic does with its temporaries. */
static inline void set_number(PyObject *record, Field *field, double value) {
  PyObject *old = PyTuple_Check(record) ? Py_None : get_field(record, field);
  if (PyFloat_CheckExact(old) && Py_REFCNT(old) == 1) ((PyFloatObject *)old)->ob_fval = value;
  else set_field(record, field, PyFloat_FromDouble(value));
}

double converted_number(PyObject *object);
static inline double number_of(PyObject *object) {
  return PyFloat_CheckExact(object) ? PyFloat_AS_DOUBLE(object) : converted_number(object);
}
long long integer_of(PyObject *object);
static inline bool flag_of(PyObject *object) {
  return object == Py_True || (object != Py_False && !PyErr_Occurred() && PyObject_IsTrue(object) > 0);
}
Py_ssize_t length_of(PyObject *object);
void numbers_of(PyObject *sequence, int count, double *numbers);
PyObject *tuple_of(int count, const double *numbers);

/* A named tuple, or with no class a plain one. Takes over the references, of which any may be NULL for a failure. */
PyObject *new_record(PyObject *type, int count, PyObject *const *fields);

/* Of a class with slots: one with none of them set yet, and a shallow copy. NULL for a failure. */
PyObject *new_slotted(PyObject *type);
PyObject *duplicate(PyObject *record);

/* A global of one of the package's modules, read once: a class, or a constant that so stands only in Python. */
PyObject *read_global(const char *module, const char *name, PyObject **kept);

#define FIELD(name) ({ static Field field = {#name, NULL, 0}; &field; })
#define GET(record, name) get_field(record, FIELD(name))
#define NUMBER(record, name) number_of(GET(record, name))
#define INTEGER(record, name) integer_of(GET(record, name))
#define FLAG(record, name) flag_of(GET(record, name))
#define SET(record, name, value) set_field(record, FIELD(name), value)
#define SET_NUMBER(record, name, value) set_number(record, FIELD(name), value)
#define RECORD(type, ...) new_record(type, sizeof((PyObject *[]){__VA_ARGS__}) / sizeof(PyObject *), (PyObject *[]){__VA_ARGS__})

#define NAME(name) ({ static PyObject *kept; kept ? kept : (kept = PyUnicode_InternFromString(#name)); })

/* A file that uses these defines TWIN as the name of its twin's module. */
#define GLOBAL(name) ({ static PyObject *kept; kept ? kept : read_global(TWIN, #name, &kept); })
#define CONSTANT(name) number_of(GLOBAL(name))

#endif

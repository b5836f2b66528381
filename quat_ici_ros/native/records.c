/* records.h, and the twin of core/records.py. */
#include "kernels.h"

#include <structmember.h>

PyObject *missing(const char *name) {
  if (!PyErr_Occurred()) PyErr_Format(PyExc_AttributeError, "a record lacks its field %s", name);
  return Py_None;
}

static Py_ssize_t offset_in_tuple(PyObject *record, const char *name) {
  PyObject *names = PyObject_GetAttrString((PyObject *)Py_TYPE(record), "_fields");
  Py_ssize_t offset = -1;
  for (Py_ssize_t i = 0; names && PyTuple_Check(names) && i < PyTuple_GET_SIZE(names) && i < PyTuple_GET_SIZE(record); i++)
    if (!PyUnicode_CompareWithASCIIString(PyTuple_GET_ITEM(names, i), name))
      offset = (char *)&PyTuple_GET_ITEM(record, i) - (char *)record;
  Py_XDECREF(names);
  return offset;
}

static Py_ssize_t offset_of_slot(PyObject *record, const char *name) {
  PyObject *descriptor = PyObject_GetAttrString((PyObject *)Py_TYPE(record), name);
  PyMemberDef *slot = descriptor && Py_IS_TYPE(descriptor, &PyMemberDescr_Type) ? ((PyMemberDescrObject *)descriptor)->d_member : NULL;
  Py_ssize_t offset = slot && slot->type == T_OBJECT_EX ? slot->offset : -1;
  Py_XDECREF(descriptor);
  return offset;
}

bool locate(PyObject *record, Field *field) {
  if (PyErr_Occurred()) return false;
  Py_ssize_t offset = (PyTuple_Check(record) ? offset_in_tuple : offset_of_slot)(record, field->name);
  if (offset < 0) return missing(field->name), false;
  field->offset = offset;
  Py_XSETREF(field->type, (PyTypeObject *)Py_NewRef(Py_TYPE(record)));
  return true;
}

void set_field(PyObject *record, Field *field, PyObject *value) {
  if (PyTuple_Check(record)) missing(field->name);
  else if (value && (Py_TYPE(record) == field->type || locate(record, field))) {
    PyObject **slot = (PyObject **)((char *)record + field->offset), *old = *slot;
    *slot = value;
    value = old;
  }
  Py_XDECREF(value);
}

double converted_number(PyObject *object) { return PyErr_Occurred() ? NAN : PyFloat_AsDouble(object); }
long long integer_of(PyObject *object) { return PyErr_Occurred() ? 0 : PyLong_AsLongLong(object); }
Py_ssize_t length_of(PyObject *object) { return PyErr_Occurred() ? 0 : PyObject_Length(object); }

void numbers_of(PyObject *sequence, int count, double *numbers) {
  PyObject *tuple = PyTuple_Check(sequence) ? Py_NewRef(sequence) : PyErr_Occurred() ? NULL : PySequence_Tuple(sequence);
  bool fits = tuple && PyTuple_GET_SIZE(tuple) == count;
  for (int i = 0; i < count; i++) numbers[i] = fits ? number_of(PyTuple_GET_ITEM(tuple, i)) : NAN;
  if (!fits && !PyErr_Occurred()) PyErr_Format(PyExc_TypeError, "%d numbers are needed", count);
  Py_XDECREF(tuple);
}

PyObject *tuple_of(int count, const double *numbers) {
  PyObject *items[count];
  for (int i = 0; i < count; i++) items[i] = PyFloat_FromDouble(numbers[i]);
  return new_record(NULL, count, items);
}

PyObject *new_record(PyObject *type, int count, PyObject *const *fields) {
  bool is_whole = type != Py_None;
  for (int i = 0; i < count; i++) is_whole = is_whole && fields[i];
  PyObject *record = !is_whole ? NULL : type ? PyType_GenericAlloc((PyTypeObject *)type, count) : PyTuple_New(count);
  for (int i = 0; i < count; i++)
    if (record) ((PyTupleObject *)record)->ob_item[i] = fields[i];
    else Py_XDECREF(fields[i]);
#if PY_VERSION_HEX >= 0x030E0000
  if (record) ((PyTupleObject *)record)->ob_hash = -1;
#endif
  return record;
}

PyObject *read_global(const char *module_name, const char *name, PyObject **kept) {
  return !PyErr_Occurred() && (*kept = import_from(module_name, name)) ? *kept : Py_None;
}

PyObject *new_slotted(PyObject *type) {
  return PyErr_Occurred() ? NULL : ((PyTypeObject *)type)->tp_alloc((PyTypeObject *)type, 0);
}

PyObject *duplicate(PyObject *record) {
  PyTypeObject *type = Py_TYPE(record);
  if (!PyType_HasFeature(type, Py_TPFLAGS_HEAPTYPE) || type->tp_base != &PyBaseObject_Type || type->tp_dictoffset)
    return PyErr_Format(PyExc_TypeError, "%s is not a plain class with slots", type->tp_name);
  PyObject *twin = new_slotted((PyObject *)type);
  for (const PyMemberDef *slot = type->tp_members; twin && slot && slot->name; slot++)
    if (slot->type == T_OBJECT_EX)
      *(PyObject **)((char *)twin + slot->offset) = Py_XNewRef(*(PyObject **)((char *)record + slot->offset));
  return twin;
}

PyObject *kernel_duplicate(Pool *Py_UNUSED(pool), PyObject *args) {
  PyObject **given = arguments(args, 1);
  return given ? duplicate(given[0]) : NULL;
}

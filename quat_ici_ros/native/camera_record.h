/* What the twins of tracking/camera_record.py and tracking/votes.py share. */
#ifndef QUAT_ICI_CAMERA_RECORD_H
#define QUAT_ICI_CAMERA_RECORD_H

#include "kernels.h"

double age_s(PyObject *camera, long long now_ns);
double freshness_of(double age_s);
void record_image(PyObject *camera, PyObject *association, PyObject *end_ns, bool compare, double support);

#endif

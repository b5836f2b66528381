"""Errors and NEES, the study, calibration and reports."""

import importlib
import os

import pytest

# Before numpy is imported: the matrices are tiny, and more BLAS threads only take cores from the nodes under test.
for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(variable, "1")


def pytest_addoption(parser):
    parser.addoption("--require-ros", action="store_true", help="fail, rather than skip, if ROS 2 is missing")


def pytest_sessionstart(session):
    if not session.config.getoption("--require-ros"):
        return
    for module in ("rclpy", "quat_ici_ros.msg", "quat_ici_ros.estimation._native"):
        try:
            importlib.import_module(module)
        except ImportError as error:
            raise pytest.UsageError(f"--require-ros: {error}") from None

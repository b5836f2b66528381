import importlib
import os
import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest

# Before numpy is imported: the matrices are tiny, and more BLAS threads only take cores from the nodes under test.
for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(variable, "1")

ORDER = {"install": 1, "launch": 2, "nodes": 2, "test_sim.py": 2, "test_status.py": 2}


def pytest_addoption(parser):
    parser.addoption("--require-ros", action="store_true", help="fail, rather than skip, if ROS 2 is missing")


def pytest_sessionstart(session):
    if not session.config.getoption("--require-ros"):
        return
    for module in ("rclpy", "quat_ici_ros.msg", "quat_ici_ros.native._kernels"):
        try:
            importlib.import_module(module)
        except ImportError as error:
            raise pytest.UsageError(f"--require-ros: {error}") from None


def pytest_collection_modifyitems(items):
    """Tests that start no nodes come first: they keep one core busy while the install tests build on the other."""
    items.sort(key=lambda item: max(ORDER.get(part, 0) for part in item.path.parts[-3:]))


@pytest.fixture(scope="session", autouse=True)
def early_builds(request, tmp_path_factory):
    """Starts the builds of test/install, if it is to run, and gives them by route."""
    module = next((item.module for item in request.session.items if hasattr(item.module, "ROUTES")), None)
    if module is None or any(mark.args[0] for mark in module.pytestmark):
        yield {}
        return
    folder = tmp_path_factory.mktemp("routes")
    with ThreadPoolExecutor(initializer=os.nice, initargs=(10,)) as pool:  # on Linux, only that thread and its children
        yield {route: pool.submit(route, folder / route.__name__) for route in module.ROUTES}
    shutil.rmtree(folder)

import gc
import importlib
import os
import shutil
import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

# Before numpy is imported: the matrices are tiny, and more BLAS threads only take cores from the nodes under test.
for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(variable, "1")

sys.path.insert(0, str(Path(__file__).parent))  # for `support`. Humble's pytest 6 has no setting for that
collect_ignore = ["install"] if "QUAT_ICI_UNDER_COLCON" in os.environ else []

IN_WORKER = "PYTEST_XDIST_WORKER" in os.environ
NICENESS = 10  # a tenth of the share of a core that a node gets
CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
# Live tests mostly wait, so they run in two queues, a worker for each. One core has room for one only.
MAIN_QUEUE, LIGHT_QUEUE = "live", "live_light" if CORES > 1 else "live"

# A shell's background job ignores Ctrl-C, and so would every process that a test starts and then interrupts.
if signal.getsignal(signal.SIGINT) is signal.SIG_IGN:
    signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_addoption(parser):
    parser.addoption("--require-ros", action="store_true", help="fail, rather than skip, without ROS or the C kernels")


def pytest_sessionstart(session):
    if not session.config.getoption("--require-ros"):
        return
    try:
        *_, native = map(importlib.import_module, ("rclpy", "quat_ici_ros.msg", "quat_ici_ros.native"))
    except ImportError as error:
        raise pytest.UsageError(f"--require-ros: {error}") from None
    if native.NATIVE is None:  # the extension may be built and still not be found
        raise pytest.UsageError("--require-ros: quat_ici_ros.native has not loaded the C kernels")


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_auto_num_workers():
    """One for each core, and one for each queue of live tests. Beyond four cores, those take longest anyway."""
    return min(CORES, 4) + len({MAIN_QUEUE, LIGHT_QUEUE})


def is_live(item):
    """Whether its file starts ROS processes, which run against the wall clock."""
    return hasattr(item.module, "Ros") or hasattr(item.module, "free_domain")


def queue_of(item):
    """None unless it is live."""
    if not is_live(item):
        return None
    return LIGHT_QUEUE if item.get_closest_marker("light") else MAIN_QUEUE


def is_install(item):
    return hasattr(item.module, "ROUTES")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Live tests of one queue run one at a time, and those that wait for a build last.

    Under xdist a queue is one worker's from the start. Other tests go to any worker, unless they share a fixture.
    """
    items.sort(key=lambda item: (is_live(item) != IN_WORKER, is_install(item)))
    for item in items if IN_WORKER else []:
        scopes = {fixtures[-1].scope for fixtures in item._fixtureinfo.name2fixturedefs.values()}
        if is_live(item) or scopes & {"module", "class"}:
            item.add_marker(pytest.mark.xdist_group(queue_of(item) or item.path.stem))


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_makereport():
    """A fixture never sees its test's exception, so the output of the processes that it holds is added here."""
    report = (yield).get_result()
    if report.failed and (support := sys.modules.get("support.ros")):
        report.sections += [child.account() for ros in support.Ros.open for child in ros.children]


def pytest_collection_finish():
    """Replays make many small objects, and each full collection would walk through all the tests."""
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture(autouse=True)
def background_work(request):
    queue = queue_of(request.node)
    if not IN_WORKER or queue == MAIN_QUEUE:
        request.getfixturevalue("early_builds")
    elif queue is None:
        request.getfixturevalue("low_priority")


@pytest.fixture(scope="session")
def low_priority():
    """So that live tests beside this worker keep their time."""
    os.nice(NICENESS)


@pytest.fixture(scope="session")
def early_builds(request, tmp_path_factory):
    """Starts the builds of test/install, if it is to run, and gives their folder and each by its route."""
    module = next((item.module for item in request.session.items if is_install(item)), None)
    if module is None or any(mark.args[0] for mark in module.pytestmark):
        yield None
        return
    folder = tmp_path_factory.mktemp("routes")
    with ThreadPoolExecutor(initializer=os.nice, initargs=(NICENESS,)) as pool:  # on Linux, for that thread alone
        yield folder, {route: pool.submit(route, folder / route.__name__) for route in module.ROUTES}
    shutil.rmtree(folder, ignore_errors=True)  # still there if the run was cut short


@pytest.fixture
def ros():
    from support.ros import Ros  # only once `support` is on the path

    with Ros() as ros:
        yield ros

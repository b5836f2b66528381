import gc
import importlib
import os
import shutil
import signal
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

# Before numpy is imported: the matrices are tiny, and more BLAS threads only take cores from the nodes under test.
for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(variable, "1")

IN_WORKER = "PYTEST_XDIST_WORKER" in os.environ
NICENESS = 10  # a tenth of the share of a core that a node gets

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
    """One for each core, and one for the live tests, which mostly wait. Beyond four, those take longest anyway."""
    return min(os.cpu_count() or 1, 4) + 1


def is_live(item):
    """Whether its file starts ROS processes, which run against the wall clock."""
    return hasattr(item.module, "Ros") or hasattr(item.module, "free_domain")


def is_install(item):
    return hasattr(item.module, "ROUTES")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Live tests run one at a time, and those that wait for a build last.

    Under xdist they are one worker's from the start. Other tests go to any worker, but for those that share a fixture.
    """
    items.sort(key=lambda item: (is_live(item) != IN_WORKER, is_install(item)))
    for item in items if IN_WORKER else []:
        scopes = {fixtures[-1].scope for fixtures in item._fixtureinfo.name2fixturedefs.values()}
        if is_live(item) or scopes & {"module", "class"}:
            item.add_marker(pytest.mark.xdist_group("live" if is_live(item) else item.path.stem))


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
    if IN_WORKER and not is_live(request.node):
        request.getfixturevalue("low_priority")
    else:
        request.getfixturevalue("early_builds")


@pytest.fixture(scope="session")
def low_priority():
    """So that live tests beside this worker keep their time."""
    os.nice(NICENESS)


@pytest.fixture(scope="session")
def early_builds(request, tmp_path_factory):
    """Starts the builds of test/install, if it is to run, and gives them by route."""
    module = next((item.module for item in request.session.items if is_install(item)), None)
    if module is None or any(mark.args[0] for mark in module.pytestmark):
        yield {}
        return
    folder = tmp_path_factory.mktemp("routes")
    with ThreadPoolExecutor(initializer=os.nice, initargs=(NICENESS,)) as pool:  # on Linux, for that thread alone
        yield {route: pool.submit(route, folder / route.__name__) for route in module.ROUTES}
    shutil.rmtree(folder)

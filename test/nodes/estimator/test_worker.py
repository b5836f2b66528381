"""Diagnoses off the node's thread."""

import os
import subprocess
import sys
import threading
from concurrent.futures import Executor, Future

import pytest

from quat_ici_ros.diagnosis import diagnose
from quat_ici_ros.estimator.estimator import Estimator
from quat_ici_ros.nodes.estimator.worker import Worker
from support.short_flights import START_NS, truly


@pytest.fixture
def worker():
    interval_s = sys.getswitchinterval()
    yield Worker()
    sys.setswitchinterval(interval_s)


def test_jobs_run_on_one_other_thread_which_outlives_an_exception(worker):
    first, failed, second = (worker.submit(job) for job in (threading.get_ident, lambda: 1 / 0, threading.get_ident))
    assert first.result(10) == second.result(10) != threading.get_ident()
    assert isinstance(failed.exception(), ZeroDivisionError)


def test_only_the_worker_loses_priority(worker):
    assert worker.submit(os.nice, 0).result(10) >= min(os.nice(0) + 1, 19)


def test_the_process_ends_without_waiting_for_a_job():
    program = "import time; from quat_ici_ros.nodes.estimator.worker import Worker; Worker().submit(time.sleep, 600)"
    assert subprocess.run([sys.executable, "-c", program], timeout=60, check=False).returncode == 0


def test_a_diagnosis_that_raises_is_counted_and_tried_again_after_a_pause(worker, monkeypatch):
    class Waiting(Executor):
        def submit(self, *job):
            future: Future = worker.submit(*job)
            future.exception(10)
            return future

    monkeypatch.setattr(diagnose, "diagnose", lambda *_: 1 / 0)
    recording = truly({"target.imu.orientation_rpy_deg": [180, 0, 0]}, seconds=4)
    estimator, imu = Estimator(recording.network, None, executor=Waiting()), recording.imu
    samples = list(zip(imu.stamps_ns.tolist(), imu.angular_rates, imu.specific_forces, strict=True))
    inputs = [(estimator.add_imu, sample) for sample in samples]
    for name, table in recording.detections.items():
        inputs += [(estimator.add_detections, (*image, name)) for image in table.images()]
    for add, values in sorted(inputs, key=lambda item: item[1][0]):
        estimator.close(max(values[0], START_NS))
        add(*values)
    status = estimator.status()
    assert 2 <= status.diagnoses_failed < 10
    assert status.last_diagnosis_error == "ZeroDivisionError: division by zero"
    assert status.withheld < status.epochs / 2  # with no diagnosis, the turned IMU keeps leading it astray

"""`--require-ros`, which CI passes, must not let the tests of the C kernels skip."""

import os
import subprocess
import sys

import pytest

from support.ros import require_ros


def test_kernels_that_are_built_but_not_loaded_fail_the_run():
    require_ros()
    pytest.importorskip("quat_ici_ros.native._kernels", reason="the C extension is not built")
    command = [sys.executable, "-m", "pytest", "--require-ros", "--collect-only", __file__]
    environment = os.environ | {"QUAT_ICI_PURE_PYTHON": "1"}
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    assert done.returncode == pytest.ExitCode.USAGE_ERROR
    assert "has not loaded the C kernels" in done.stderr

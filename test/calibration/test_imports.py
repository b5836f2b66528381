import subprocess
import sys


def test_the_folder_is_light_until_its_solver_is_asked_for():
    code = "import sys, quat_ici_ros.calibration; sys.exit('scipy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0

"""Real message packages with the layouts that flight controllers use, since theirs are not on PyPI."""

import ctypes
import os
import subprocess
import sys
from pathlib import Path

# Field for field as in px4_msgs 1.14 to 1.18, and in motion_capture_tracking_interfaces.
LAYOUTS = {
    "px4_msgs": {
        "VehicleOdometry": "uint64 timestamp, uint64 timestamp_sample, uint8 pose_frame, float32[3] position, "
        "float32[4] q, uint8 velocity_frame, float32[3] velocity, float32[3] angular_velocity, "
        "float32[3] position_variance, float32[3] orientation_variance, float32[3] velocity_variance, "
        "uint8 reset_counter, int8 quality",
        "SensorCombined": "uint64 timestamp, float32[3] gyro_rad, uint32 gyro_integral_dt, "
        "int32 accelerometer_timestamp_relative, float32[3] accelerometer_m_s2, uint32 accelerometer_integral_dt, "
        "uint8 accelerometer_clipping, uint8 gyro_clipping, uint8 accel_calibration_count, "
        "uint8 gyro_calibration_count",
    },
    "motion_capture_tracking_interfaces": {
        "NamedPose": "string name, geometry_msgs/Pose pose",
        "NamedPoseArray": "std_msgs/Header header, NamedPose[] poses",
    },
}
CMAKE = """cmake_minimum_required(VERSION 3.21)
project({name} LANGUAGES C CXX)
foreach(package ament_cmake rosidl_default_generators {needs})
  find_package(${{package}} REQUIRED)
endforeach()
# Python needs only these, and the C++ ones would triple the time.
list(FILTER AMENT_EXTENSIONS_rosidl_generate_idl_interfaces EXCLUDE REGEX "_cpp:")
# The ROS wheels export include folders of the machine that built them.
get_directory_property(targets IMPORTED_TARGETS)
list(FILTER targets INCLUDE REGEX "__rosidl_generator_py$")
set_property(TARGET ${{targets}} PROPERTY INTERFACE_INCLUDE_DIRECTORIES "")
rosidl_generate_interfaces({name} {files} DEPENDENCIES {needs} SKIP_INSTALL)
"""
MANIFEST = """<package format="3"><name>{name}</name><version>0.0.0</version><description>For tests</description>
<maintainer email="none@example.org">none</maintainer><license>Apache-2.0</license>
<member_of_group>rosidl_interface_packages</member_of_group></package>"""


def build(name, folder):
    """Returns the folder of its libraries, in which `rosidl_generator_py` holds its Python package."""
    import rosidl_generator_py

    ros = next(each for each in Path(rosidl_generator_py.__file__).parents if (each / "share" / "ament_index").is_dir())
    source, layouts = folder / name, LAYOUTS[name]
    (source / "msg").mkdir(parents=True)
    for message, fields in layouts.items():
        (source / "msg" / f"{message}.msg").write_text(fields.replace(", ", "\n") + "\n")
    needs = " ".join(each for each in ("std_msgs", "geometry_msgs") if each in str(layouts))
    files = " ".join(f"msg/{message}.msg" for message in layouts)
    (source / "CMakeLists.txt").write_text(CMAKE.format(name=name, needs=needs, files=files))
    (source / "package.xml").write_text(MANIFEST.format(name=name))
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    environment = {**os.environ, "AMENT_PREFIX_PATH": str(ros), "CMAKE_PREFIX_PATH": str(ros), "PATH": path}
    wanted = f"{name}_s__rosidl_typesupport_c", f"{name}__rosidl_typesupport_fastrtps_c"
    for arguments in (["-B", "build", f"-DPython3_EXECUTABLE={sys.executable}"], ["--build", "build", "-t", *wanted]):
        done = subprocess.run(["cmake", *arguments], cwd=source, env=environment, capture_output=True, check=False)
        assert not done.returncode, (done.stdout + done.stderr).decode()
    return source / "build"


def load(builds):
    """Into this process. Returns what another needs in its environment."""
    for folder in builds:
        sys.path.append(str(folder / "rosidl_generator_py"))
        for library in folder.glob("*typesupport_*_c.so"):  # ROS opens these by their bare names
            ctypes.CDLL(str(library))
    paths = {"LD_LIBRARY_PATH": builds, "PYTHONPATH": [folder / "rosidl_generator_py" for folder in builds]}
    return {key: os.pathsep.join(map(str, [*each, *filter(None, [os.getenv(key)])])) for key, each in paths.items()}

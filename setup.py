"""The pip build: setuptools takes the Python package and its C extension, CMakeLists.txt makes what ROS needs."""

import importlib.util
import os
import shutil
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

PACKAGE = "quat_ici_ros"
KERNELS = Path(PACKAGE, "native")
CMAKE_BUILD = Path("build", "messages")


def find_ros_prefix() -> Path | None:
    """Where ROS's message generators are, or None on a platform that has no ROS wheels."""
    generator = importlib.util.find_spec("rosidl_generator_py")
    for folder in Path(generator.origin).parents if generator and generator.origin else ():
        if (folder / "share" / "rosidl_default_generators").is_dir():
            return folder
    if importlib.util.find_spec("rclpy"):
        sys.exit("rclpy is here but ROS's message generators are not. Install pyproject.toml's build requirements.")
    return None


def build_with_cmake(ros_prefix: Path) -> Path:
    """Generates and compiles the messages; returns the prefix they were installed into."""
    staging, made_for = CMAKE_BUILD / "prefix", CMAKE_BUILD / "made_for.txt"
    # CMake's cache holds absolute paths, and each isolated build has new ones.
    tools = f"{Path.cwd()} {sys.executable} {ros_prefix}"
    reusable = made_for.is_file() and made_for.read_text() == tools
    shutil.rmtree(staging if reusable else CMAKE_BUILD, ignore_errors=True)
    CMAKE_BUILD.mkdir(parents=True, exist_ok=True)
    made_for.write_text(tools)

    environment = {
        "CMAKE_BUILD_PARALLEL_LEVEL": str(os.cpu_count() or 1),
        **os.environ,
        "AMENT_PREFIX_PATH": str(ros_prefix),
        "CMAKE_PREFIX_PATH": str(ros_prefix),
        "PATH": os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", os.defpath)]),
    }
    settings = ["-DFOR_WHEEL=ON", "-DBUILD_TESTING=OFF", f"-DPython3_EXECUTABLE={sys.executable}"]
    for arguments in (
        ["-S", ".", "-B", str(CMAKE_BUILD), f"-DCMAKE_INSTALL_PREFIX={staging.resolve()}", *settings],
        ["--build", str(CMAKE_BUILD)],
        ["--install", str(CMAKE_BUILD), "--strip"],
    ):
        if subprocess.run(["cmake", *arguments], env=environment, check=False).returncode:
            sys.exit("The messages were not built: see above. That needs make, C and C++ compilers, and Python.h.")
    return staging


def as_data_files(root: Path, destination: Path) -> list[tuple[str, list[str]]]:
    files = sorted(path for path in root.rglob("*") if path.is_file())
    return [((destination / path.parent.relative_to(root)).as_posix(), [path.as_posix()]) for path in files]


class BuildWithMessages(build_ext):
    def run(self) -> None:
        super().run()
        if ROS_PREFIX is None:
            return
        staging = build_with_cmake(ROS_PREFIX)
        (generated,) = staging.glob(f"lib*/python*/*-packages/{PACKAGE}")
        package = Path(PACKAGE) if self.inplace else Path(self.build_lib, PACKAGE)
        for module in [*generated.glob("msg/*.py"), *generated.glob("*.so")]:
            target = package / module.relative_to(generated)
            target.parent.mkdir(parents=True, exist_ok=True)
            target.unlink(missing_ok=True)  # a running process may have the old one mapped
            shutil.copy(module, target)
        shutil.rmtree(generated.parents[1])
        # The rest lands beside the ROS wheels' own files, where the loader and ament's index look.
        self.distribution.data_files[:] = as_data_files(staging, Path())
        if self.editable_mode:
            self.run_command("install_data")  # which setuptools leaves out of an editable wheel


ROS_PREFIX = find_ros_prefix()

setup(
    version=ElementTree.parse("package.xml").findtext("version"),
    ext_modules=[
        Extension(
            f"{PACKAGE}.native._kernels",
            sources=sorted(path.as_posix() for path in KERNELS.glob("*.c")),
            depends=sorted(path.as_posix() for path in KERNELS.glob("*.h")),
            # Python's own flags make integers wrap, which keeps loops from being vectorised.
            extra_compile_args=["-O3", "-fno-wrapv", "-fno-math-errno", "-fvisibility=hidden"],
            optional=ROS_PREFIX is None,  # numpy stands in for it, so without ROS no compiler is needed
        )
    ],
    data_files=[
        ("share/ament_index/resource_index/packages", [f"resource/{PACKAGE}"]),
        (f"share/{PACKAGE}", ["package.xml"]),
        *as_data_files(Path("config"), Path("share", PACKAGE, "config")),
    ],
    cmdclass={"build_ext": BuildWithMessages},
)

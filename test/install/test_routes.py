"""Each way to install, into a new environment, must give a working `quat-ici sim`. These download from PyPI.

A build takes a minute, so pip makes one for three routes. Given a git URL it clones it, builds that folder just as for
`pip install .`, and makes a wheel. The wheel is then installed by pip, and by uv.
"""

import os
import platform
import re
import shutil
import subprocess
import sys
import zipfile
from concurrent.futures import wait
from functools import cache
from pathlib import Path

import pytest

from support.ros import PATIENCE_S, Child, free_domain

uv = pytest.importorskip("uv", reason="needs uv to make environments: run `make test`")
ROOT = Path(__file__).resolve().parents[2]
pytestmark = [
    pytest.mark.skipif((sys.platform, platform.machine()) != ("linux", "x86_64"), reason="no ROS wheels here"),
    pytest.mark.skipif(not (ROOT / ".git").exists() or not shutil.which("git"), reason="needs git and a checkout"),
]

# Whatever would let the environment that runs the tests stand in for the one under test.
INHERITED = re.compile(r"(AMENT|CMAKE|COLCON)_PREFIX_PATH|LD_LIBRARY_PATH|PYTHONPATH|VIRTUAL_ENV|_?ROS_.*|GIT_.*")
ENVIRONMENT = {name: value for name, value in os.environ.items() if not INHERITED.fullmatch(name)}
ENVIRONMENT["PIP_COMPILE"] = "0"  # most of the build tools' modules are never imported
ENVIRONMENT.pop("PYTHONDONTWRITEBYTECODE", None)  # and those that are, by each of dozens of generators
ENVIRONMENT["CMAKE_BUILD_TYPE"] = "None"  # the messages are not optimised: how fast they are is not under test
COLCON = ["colcon-bash", "colcon-cmake", "colcon-library-path", "colcon-recursive-crawl", "colcon-ros"]


def run(*command, cwd=None, **settings):
    done = subprocess.run(
        [str(word) for word in command],
        cwd=cwd,
        env=ENVIRONMENT | {name: str(value) for name, value in settings.items()},
        capture_output=True,
        text=True,
        timeout=1200,
        check=False,
    )
    assert done.returncode == 0, f"{command}\n{done.stdout[-6000:]}\n{done.stderr[-6000:]}"
    return done.stdout


@cache
def project_files():
    listed = run("git", "ls-files", "-z", "--cached", "--others", "--exclude-standard", cwd=ROOT).split("\0")
    return [name for name in listed if (ROOT / name).is_file()]


def clean_copy(folder):
    for name in project_files():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, folder / name)
    return folder


def new_environment(folder, *requirements):
    run(uv.find_uv_bin(), "venv", "--python", sys.executable, folder)
    run(uv.find_uv_bin(), "pip", "install", "--python", folder, *requirements)
    return folder / "bin"


def build_with_pip(folder):
    """Gives the wheel, the folder that pip built it in, and an environment's tools by the installer that filled it."""
    source = clean_copy(folder / "source")
    identity = ["-c", "user.name=test", "-c", "user.email=test@example.invalid", "-c", "commit.gpgsign=false"]
    for arguments in (["init"], ["add", "."], [*identity, "commit", "--no-verify", "--message", "test"]):
        run("git", *arguments, cwd=source)
    builder, scratch = new_environment(folder / "builder", "pip"), folder / "scratch"
    scratch.mkdir()
    options = ["--no-clean", "--no-deps", "--wheel-dir", folder]
    run(builder / "pip", "wheel", *options, f"git+{source.as_uri()}", TMPDIR=scratch)
    (clone,) = (path.parents[1] for path in scratch.glob("*/build/messages"))
    checkout = clone.rename(folder / "checkout")
    for gone in (source, builder.parent, scratch):
        shutil.rmtree(gone)
    (wheel,) = folder.glob("*.whl")
    # uv fetches the dependencies ahead, only for speed: pip still checks them.
    by_pip = new_environment(folder / "by_pip", "pip", "--requirements", checkout / "pyproject.toml")
    run(by_pip / "pip", "install", wheel)
    return wheel, checkout, {"pip": by_pip, "uv": new_environment(folder / "by_uv", wheel)}


def build_with_colcon(folder):
    """The wheels stand in for a distribution. It installs by copying into `install`, and by links into `linked`."""
    source = clean_copy(folder / "src" / "quat_ici_ros")
    generators = re.search(r"^requires = \[(.*?)^]", (source / "pyproject.toml").read_text(), re.M | re.S)[1]
    requirements = [*re.findall(r'"(.*)"', generators), *COLCON, "pytest", "--requirements", source / "pyproject.toml"]
    tools = new_environment(folder / "ros", *requirements)
    distribution = {"AMENT_PREFIX_PATH": tools.parent, "CMAKE_PREFIX_PATH": tools.parent}
    distribution["PATH"] = f"{tools}{os.pathsep}{os.environ['PATH']}"
    build = [tools / "colcon", "build", "--base-paths", "src"]
    run(*build, cwd=folder, **distribution)
    # The second build reuses the compiled messages. Only ament's staging folder cannot change from copy to link.
    shutil.rmtree(folder / "build" / "quat_ici_ros" / "ament_cmake_python")
    run(*build, "--symlink-install", "--install-base", "linked", cwd=folder, **distribution)
    return folder, tools


ROUTES = (build_with_pip, build_with_colcon)


@pytest.fixture(scope="module")
def installed(early_builds):
    """All builds end before any simulation starts, which needs the cores."""
    folder, builds = early_builds
    wait(builds.values())
    yield lambda route: builds[route].result()
    shutil.rmtree(folder)  # 50,000 files: now, while other workers have tests to run, and not after the last one


def check_installation(prefix, python, command, cwd, out, sourced=()):
    probe = "from quat_ici_ros import msg, native; print(native.NATIVE.__file__); print(msg.__file__)"
    modules = run(*sourced, python, "-c", probe, cwd=out.parent).splitlines()
    assert [Path(module).is_relative_to(prefix) for module in modules] == [True, True]

    shared = [name for name in project_files() if name.startswith(("config/", "launch/", "msg/", "package.xml"))]
    assert [name for name in shared if not (prefix / "share" / "quat_ici_ros" / name).is_file()] == []
    assert (prefix / "share/ament_index/resource_index/packages/quat_ici_ros").is_file()
    for node in ("estimator", "onboard", "simulator", "visualiser"):
        assert os.access(prefix / "lib" / "quat_ici_ros" / node, os.X_OK)

    with free_domain() as domain:
        settings = {"ROS_DOMAIN_ID": str(domain), "ROS_LOG_DIR": str(out.parent / "log")}
        options = ["--duration", "3", "--per-process", "8", "--out", out]  # a process costs a second to start
        sim = Child([*sourced, command, "sim", *options], ENVIRONMENT | settings, cwd=cwd)
        try:
            assert sim.wait(2 * PATIENCE_S) == 0, sim.output
        finally:
            sim.end()
    rows = {path.stem: len(path.read_text().splitlines()) for path in out.glob("cam*.csv")}
    assert len(rows) == 8
    assert min(rows.values()) > 10
    assert (out / "report.html").is_file()


def test_pip_install_run_from_the_folder_that_it_was_built_in(installed, tmp_path):
    _, source, environments = installed(build_with_pip)
    tools = environments["pip"]
    # From inside the checkout, which is harder: its source folder has no messages, and must not be picked up.
    check_installation(tools.parent, tools / "python", tools / "quat-ici", source, tmp_path / "out")


def test_git_url_and_wheel(installed, tmp_path):
    tools = installed(build_with_pip)[2]["uv"]
    check_installation(tools.parent, tools / "python", tools / "quat-ici", tmp_path, tmp_path / "out")


def test_the_wheel_holds_every_file_of_the_package(installed):
    wheel, *_ = installed(build_with_pip)
    expected = {name for name in project_files() if name.startswith("quat_ici_ros/") and name[-2:] not in (".c", ".h")}
    with zipfile.ZipFile(wheel) as archive:
        assert expected - set(archive.namelist()) == set()
        (export,) = (name for name in archive.namelist() if name.endswith("__rosidl_generator_pyExport.cmake"))
        assert b"numpy" not in archive.read(export), "it names a folder of the machine that built it"


@pytest.mark.parametrize("base", ["install", "linked"])
def test_colcon_build(installed, tmp_path, base):
    workspace, tools = installed(build_with_colcon)
    sourced = ["bash", "-c", 'source "$0" && exec "$@"', workspace / base / "setup.bash"]
    prefix = workspace / base / "quat_ici_ros"
    (main,) = prefix.glob("lib/python*/*-packages/quat_ici_ros/cli/main.py")
    assert main.is_symlink() == (base == "linked")
    check_installation(prefix, tools / "python", "quat-ici", tmp_path, tmp_path / "out", sourced)

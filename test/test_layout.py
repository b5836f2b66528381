"""The folders' layering, and that the dependency lists name what the code imports."""

import ast
import re
import sys
from importlib.util import resolve_name
from pathlib import Path
from xml.etree import ElementTree

import pytest

from quat_ici_ros.cli.main import COMMANDS

ROOT = Path(__file__).resolve().parents[1]
PACKAGE = ROOT / "quat_ici_ros"
NUMERICAL = ["native", "core", "sensors", "filtering", "batch", "tracking", "calibration", "diagnosis", "estimator"]
NUMERICAL += ["swarm", "vehicle"]
LAYERS = [*NUMERICAL, "detection", "files", "simulation", "smoothing", "evaluation", "reports", "nodes", "cli"]
MOST_FILES = 13
STANDARD = {*sys.stdlib_module_names, "tomllib"}
ROS = re.compile(r"rclpy|launch(_ros)?|ament_\w+|rosidl_\w+|\w+_(msgs|srvs|interfaces)")

# An import's name on PyPI and its rosdep key.
LIBRARIES = {
    "numpy": ("numpy", "python3-numpy"),
    "rich": ("rich", "python3-rich"),
    "rosbags": ("rosbags", None),  # rosdep knows it only through pip, which newer Ubuntus refuse to run
    "scipy": ("scipy", "python3-scipy"),
    "tomli": ("tomli", None),
    "transforms3d": ("transforms3d", "python3-transforms3d"),
    "yaml": ("pyyaml", "python3-yaml"),
}
OPTIONAL = {"apriltag_msgs", "vision_msgs", "gtsam", "stonesoup", "cv2", "pyapriltags", "viser"}


def imports(source, package):
    """The absolute name of everything that the source imports, in functions too."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def imports_under(folder):
    for path in sorted(folder.rglob("*.py")):
        if PACKAGE / "msg" not in path.parents:
            package = ".".join(path.relative_to(ROOT).parent.parts)
            yield from ((path.relative_to(ROOT), name) for name in imports(path.read_text(), package))


def allowed(layer, name):
    top, second, *_ = [*name.split("."), ""]
    if top == "quat_ici_ros":
        return layer == "nodes" if second == "msg" else second in LAYERS[: LAYERS.index(layer) + 1]
    if ROS.fullmatch(top):
        return layer == "nodes"
    return layer not in NUMERICAL or top in STANDARD | {"numpy", "scipy"}


@pytest.mark.parametrize("layer", LAYERS)
def test_a_folder_imports_only_from_those_before_it(layer):
    found = list(imports_under(PACKAGE / layer))
    assert found
    assert [f"{path} imports {name}" for path, name in found if not allowed(layer, name)] == []


@pytest.mark.parametrize(
    ("layer", "source"),
    [
        ("estimator", "import yaml"),
        ("tracking", "from ..files.text import read_text"),
        ("files", "from .. import simulation"),
        ("files", "from ..msg import Prior"),
        ("reports", "def f():\n    import quat_ici_ros.nodes.running"),
        ("cli", "from sensor_msgs.msg import Imu"),
        ("cli", "import rclpy"),
    ],
)
def test_a_breach_of_the_layering_is_seen(layer, source):
    (name,) = imports(source, f"quat_ici_ros.{layer}")
    assert not allowed(layer, name)


def test_every_folder_is_a_layer():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} - {"msg"} == set(LAYERS)


def test_a_folder_can_be_taken_in_at_a_glance():
    folders = {path.parent for path in PACKAGE.rglob("__init__.py")} - {PACKAGE / "msg"}
    folders.remove(PACKAGE / "cli")  # one file a command: `quat-ici --help` is its table of contents
    assert [folder for folder in folders if len(list(folder.glob("[!_]*.py"))) > MOST_FILES] == []


def test_cli_holds_one_file_a_command():
    assert {path.stem for path in (PACKAGE / "cli").glob("[!_]*.py")} == {*COMMANDS, "main"}


def test_the_dependency_lists_name_every_import():
    imported = {name.split(".")[0] for folder in (PACKAGE, ROOT / "launch") for _, name in imports_under(folder)}
    imported -= {*STANDARD, *OPTIONAL, "quat_ici_ros"}
    ros = set(filter(ROS.fullmatch, imported))
    assert imported - ros <= set(LIBRARIES)

    manifest = ElementTree.parse(ROOT / "package.xml").getroot()
    keys = {element.text for element in manifest if element.tag in ("depend", "exec_depend")}
    assert ros | {key for _, key in LIBRARIES.values() if key} <= keys

    required = re.search(r"^dependencies = \[(.*?)^]", (ROOT / "pyproject.toml").read_text(), re.M | re.S)[1]
    assert {name for name, _ in LIBRARIES.values()} <= set(re.findall(r'^ *"([\w-]+)', required, re.M))

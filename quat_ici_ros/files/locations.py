"""Where the package's own data files are, however it was installed."""

import os
import sys
from pathlib import Path

from ..core.errors import InputError

PACKAGE = "quat_ici_ros"


def config_dir() -> Path:
    """The `config/` folder that belongs to this copy of the code: in its checkout, or under its install prefix."""
    package = Path(__file__).resolve().parents[1]
    prefixes = [
        *package.parents,
        Path(sys.prefix),
        *map(Path, os.environ.get("AMENT_PREFIX_PATH", "").split(os.pathsep)),
    ]
    candidates = [package / "config", *(prefix / "share" / PACKAGE / "config" for prefix in prefixes)]
    if (package.parent / "package.xml").is_file() or (package.parent / ".git").exists():
        candidates.insert(0, package.parent / "config")
    for candidate in candidates:
        if candidate.is_dir():
            return candidate
    raise InputError(f"share/{PACKAGE}/config is missing from this installation. Install {PACKAGE} again.")

"""`python -m quat_ici_ros` is the `quat-ici` command."""

import sys

from .cli.main import main

if __name__ == "__main__":
    sys.exit(main())

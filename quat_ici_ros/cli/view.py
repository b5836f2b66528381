"""`quat-ici view`: a page in the browser, of a running network or of a result."""

import argparse
import contextlib
import os
import signal
import threading
from pathlib import Path

from ..core.errors import InputError
from ..files.network.reader import read_swarm
from ..nodes.listening import checked_namespace
from ..nodes.running import ros_session
from ..reports.view.moment import Source
from ..reports.view.playback import Playback
from ..reports.view.result import open_result
from ..reports.view.server import require_viser
from .terminal.page import add_page_options, served_page


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("what", type=Path, metavar="NETWORK|RESULT", help="a running network's file, or the --out of replay or sim")
    add("--namespace", metavar="NS", help="a running network's ROS namespace (default: /)")
    add("--network", type=Path, metavar="FILE", help="a result's network file (default: the one that it records)")
    add("--recording", type=Path, metavar="DIR", help="a result's recording or bag (default: the one that it records)")
    add_page_options(parser)


def run(args: argparse.Namespace) -> int:
    require_viser()
    if not os.path.lexists(args.what):
        raise InputError(f"{args.what}: no such file or folder. Give a network file, or the --out of replay or sim.")
    if args.what.is_dir():
        if args.namespace is not None:
            raise InputError(f"--namespace is for a running network, and {args.what} is a result's folder.")
        _show(Playback(open_result(args.what, args.network, args.recording)), args)
        return 0
    if args.network or args.recording:
        raise InputError(f"--network and --recording are for a result's folder, and {args.what} is a file.")
    swarm = read_swarm(args.what)
    namespace = checked_namespace(args.namespace or "")
    from ..nodes.viewer.source import LiveSource

    with ros_session([]):
        _show(LiveSource(swarm, args.what.name, namespace), args)
    return 0


def _show(source: Source, args: argparse.Namespace) -> None:
    """Until Ctrl-C, which is how it is meant to end."""
    handler = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with contextlib.suppress(KeyboardInterrupt), served_page(source, args) as page:
            page.run(threading.Event())
    finally:
        signal.signal(signal.SIGTERM, handler)

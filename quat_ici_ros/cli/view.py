"""`quat-ici view`: a page in the browser, of a running network or of a result."""

import argparse
import contextlib
import os
import signal
import sys
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from ..core.errors import InputError
from ..core.swarm import Swarm
from ..files.network.reader import read_swarm
from ..nodes.running import require_ros, ros_session
from ..reports.view.moment import Source
from ..reports.view.page import Page
from ..reports.view.playback import Playback
from ..reports.view.result import open_result
from ..reports.view.server import LOOPBACK, PORT, is_private, require_viser, serving, url_of
from .options import number


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("what", type=Path, metavar="NETWORK|RESULT", help="a running network's file, or the --out of replay or sim")
    add("--namespace", metavar="NS", help="a running network's ROS namespace (default: /)")
    add("--network", type=Path, metavar="FILE", help="a result's network file (default: the one that it records)")
    add("--recording", type=Path, metavar="DIR", help="a result's recording or bag (default: the one that it records)")
    add_page_arguments(parser)


def add_page_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--host", default=LOOPBACK, metavar="ADDRESS", help="where the page is served (default: this computer only)")
    add("--port", type=number(int, 0, 65535), default=PORT, metavar="N", help=f"0 is any free one (default: {PORT})")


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
    require_ros()
    from ..nodes.transport.monitor import is_namespace
    from ..nodes.viewer.source import LiveSource

    if not is_namespace(namespace := "/" + (args.namespace or "").strip("/")):
        raise InputError(
            f"--namespace is {args.namespace!r}: give names of letters, digits and underscores with / between, as /lab"
        )
    with ros_session([]):
        _show(LiveSource(swarm, args.what.name, namespace), args)
    return 0


@contextlib.contextmanager
def watching(swarm: Swarm, args: argparse.Namespace, speed: float = 1.0) -> Iterator[None]:
    """Serves a simulation's page from a thread, inside a `ros_session`. `args` has the page's arguments."""
    from ..nodes.viewer.source import LiveSource

    stop = threading.Event()
    with _page(LiveSource(swarm, "Simulation", speed=speed), args) as page, ThreadPoolExecutor(1) as thread:
        running = thread.submit(page.run, stop)
        try:
            yield
        finally:
            stop.set()
    if error := running.exception():  # the page has said that it is dead, and the flight's result is worth keeping
        print(f"quat-ici: warning: the page stopped early: {error!r}", file=sys.stderr)


def _show(source: Source, args: argparse.Namespace) -> None:
    """Until Ctrl-C, which is how it is meant to end."""
    handler = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with contextlib.suppress(KeyboardInterrupt), _page(source, args) as page:
            page.run(threading.Event())
    finally:
        signal.signal(signal.SIGTERM, handler)


@contextlib.contextmanager
def _page(source: Source, args: argparse.Namespace) -> Iterator[Page]:
    with serving(args.host, args.port) as server:
        page = Page(server, source)
        if not is_private(server):
            print("quat-ici: warning: the page has no password: all who can reach it can watch", file=sys.stderr)
        print(f"Open {url_of(server)} in a browser. Ctrl-C ends it.", flush=True)
        yield page

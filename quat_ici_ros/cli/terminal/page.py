"""Serves the page in the browser, for `view` and `sim --view`."""

import argparse
import contextlib
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

from ...core.swarm import Swarm
from ...reports.view.moment import Source
from ...reports.view.page import Page
from ...reports.view.server import LOOPBACK, PORT, is_private, serving, url_of
from .options import number
from .printing import warn


def add_page_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--host", default=LOOPBACK, metavar="ADDRESS", help="where the page is served (default: this computer only)")
    add("--port", type=number(int, 0, 65535), default=PORT, metavar="N", help=f"0 is any free one (default: {PORT})")


@contextlib.contextmanager
def served_page(source: Source, args: argparse.Namespace) -> Iterator[Page]:
    with serving(args.host, args.port) as server:
        page = Page(server, source)
        if not is_private(server):
            warn("the page has no password: all who can reach it can watch")
        print(f"Open {url_of(server)} in a browser. Ctrl-C ends it.", flush=True)
        yield page


@contextlib.contextmanager
def watching(swarm: Swarm, args: argparse.Namespace, speed: float = 1.0) -> Iterator[None]:
    """Serves a simulation's page from a thread, inside a `ros_session`. `args` has the page's options."""
    from ...nodes.viewer.source import LiveSource

    stop = threading.Event()
    with served_page(LiveSource(swarm, "Simulation", speed=speed), args) as page, ThreadPoolExecutor(1) as thread:
        running = thread.submit(page.run, stop)
        try:
            yield
        finally:
            stop.set()
    if error := running.exception():  # the page has said that it is dead, and the flight's result is worth keeping
        warn(f"the page stopped early: {error!r}")

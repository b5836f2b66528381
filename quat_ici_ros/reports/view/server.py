"""Starts viser where it is told to, or says why it cannot."""

import contextlib
import errno
import io
import ipaddress
import socket
from collections.abc import Iterator
from typing import TYPE_CHECKING

from ...core.errors import InputError, require

if TYPE_CHECKING:
    from viser import ViserServer

LOOPBACK, PORT = "127.0.0.1", 8080


def require_viser() -> None:
    require("viser", "the page needs")


@contextlib.contextmanager
def serving(host: str, port: int) -> Iterator["ViserServer"]:
    """A port of 0 is any that is free."""
    require_viser()
    address = _free_address(host, port)
    import viser

    if not hasattr(viser.GuiApi, "add_panel"):
        raise InputError(f"the page needs viser 1.1 or later, and this is {viser.__version__}: upgrade it with pip")

    class PrivateServer(viser.ViserServer):
        def request_share_url(self, verbose: bool = True) -> None:
            """Hiding the button is not enough: any client could still ask for a tunnel to the internet."""

    with contextlib.redirect_stdout(io.StringIO()):  # its own banner
        server = PrivateServer(address, port, label="quat-ici", verbose=False)
    try:
        if port and server.get_port() != port:  # it was taken just now, and viser has tried the next
            raise _busy(host, port)
        server.gui.configure_theme(dark_mode=True, show_logo=False, show_share_button=False)
        yield server
    finally:
        with contextlib.redirect_stdout(io.StringIO()):
            server.stop()


def url_of(server: "ViserServer") -> str:
    address = ipaddress.ip_address(server.get_host())
    name = socket.gethostname() if address.is_unspecified else f"[{address}]" if address.version == 6 else address
    return f"http://{name}:{server.get_port()}"


def is_private(server: "ViserServer") -> bool:
    return ipaddress.ip_address(server.get_host()).is_loopback


def _free_address(host: str, port: int) -> str:
    """Viser would move on to another port in silence, and wait for ever on an address that is not this computer's."""
    try:
        family, kind, _, _, address = min(socket.getaddrinfo(host, port, type=socket.SOCK_STREAM))  # IPv4 first
        with socket.socket(family, kind) as probe:
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)  # as the server does
            probe.bind(address)
    except (OSError, UnicodeError) as error:
        if isinstance(error, OSError) and error.errno == errno.EADDRINUSE:
            raise _busy(host, port) from None
        raise InputError(
            f"cannot listen on {host!r}, port {port}: {getattr(error, 'strerror', error)}. "
            "Give --host an address of this computer, and --port a number from 1024 up."
        ) from None
    return str(address[0])


def _busy(host: str, port: int) -> InputError:
    return InputError(f"port {port} of {host} is in use. Give another with --port, or --port 0 for any free one.")

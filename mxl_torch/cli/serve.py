"""``mxl serve``."""

import contextvars
import re
import socket
import warnings
from ipaddress import ip_address
from pathlib import Path

import click

from mxl_torch.cli import options
from mxl_torch.cli.console import Console, command


@command("serve")
@click.argument("index_path", metavar="INDEX", type=options.PATH)
@click.option(
    "--host",
    default="127.0.0.1",
    show_default=True,
    help="The address to listen on. The default is reached only from this machine.",
)
@click.option(
    "--port",
    type=click.IntRange(0, 65535),
    default=8000,
    show_default=True,
    help="0 takes any free port.",
)
@click.option(
    "--allow-host",
    "allowed",
    multiple=True,
    metavar="NAME",
    help="A public name that a proxy on this machine passes on; repeatable.",
)
@options.backend()
def serve(
    console: Console,
    index_path: Path,
    host: str,
    port: int,
    allowed: tuple[str, ...],
    backend: str | None,
) -> None:
    """Serve an index over HTTP, with a page to search it from. It only reads, and has no login.

    When the index's file is replaced, as by `mxl index --add`, the service takes it up.
    """
    from mxl_torch._runtime.extras import optional

    for name in (name for name in allowed if not re.fullmatch(r"(\*\.)?[\w.-]+", name)):
        raise ValueError(f"--allow-host takes a name alone, such as shop.example.com; got {name!r}")
    needed = "uvicorn", "fastapi", "python_multipart"
    uvicorn, *_ = (optional(name, "serve", "serving an index") for name in needed)
    from mxl_torch.serving.app import create_app
    from mxl_torch.serving.watching import Watcher

    with _listening(host, port) as listener:
        address, port = listener.getsockname()[:2]
        # Outside the command's context, whose progress bar would stay for as long as it runs
        watcher = contextvars.Context().run(Watcher, index_path, backend, console.note)
        if watcher.current.no_images:
            warnings.warn(f"only signatures can be sent: {watcher.current.no_images}", stacklevel=1)
        if not (private := ip_address(address).is_loopback):
            warnings.warn(
                f"the service has no login, so anyone who can reach {address} on port {port} can "
                "search the index and see its pictures",
                stacklevel=1,
            )
        # Requests run in several threads, where Pillow's remarks cannot be held back one by one.
        warnings.filterwarnings("ignore", module=r"PIL\.")
        url = f"http://[{address}]:{port}" if ":" in address else f"http://{address}:{port}"
        count = len(watcher.current.index)
        console.result(
            {"url": url, "items": count}, f"Serving {count:,} items at {url}; Ctrl-C stops it."
        )
        app = create_app(watcher, [host, address, *allowed] if private or allowed else None)
        config = uvicorn.Config(app, log_level="warning", timeout_graceful_shutdown=5)
        uvicorn.Server(config).run([listener])


def _listening(host: str, port: int) -> socket.socket:
    """It is opened first, so that a port in use is told before any model is loaded."""
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        listener = socket.create_server((host.strip("[]"), port), family=family)
    except OSError as error:
        raise OSError(
            f"cannot listen on {host}, port {port}: {error.strerror}; try another --port or --host"
        ) from error
    # Connections inherit this. Without it, a small response can wait 40 ms for an acknowledgement.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener

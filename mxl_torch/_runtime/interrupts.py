"""Finishing a short change of several things before Ctrl-C, or a request to stop, takes effect."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any


@contextmanager
def handling(number: int, handler: Callable[[int, Any], Any]) -> Iterator[None]:
    """Give a signal this handler for a while. Only the main thread ever meets signals."""
    ours = threading.current_thread() is threading.main_thread()
    if not ours or signal.getsignal(number) in (None, signal.SIG_IGN):
        yield
        return
    previous = signal.signal(number, handler)
    try:
        yield
    finally:
        signal.signal(number, previous)


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold those signals back until the block ends."""
    held: list[int] = []
    try:
        with ExitStack() as stack:
            for number in (signal.SIGINT, signal.SIGTERM):
                stack.enter_context(handling(number, lambda found, _: held.append(found)))
            yield
    finally:
        if held:
            signal.raise_signal(held[0])

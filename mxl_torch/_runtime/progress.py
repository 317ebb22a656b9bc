"""One progress bar for a whole call or command, which only moves forward.

`showing` opens the bar. Each `Task` then fills a share of what is left of it, so no task needs to
know what comes before or after. Without an open bar, a task does nothing.
"""

import math
import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any

_FORMAT = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}{postfix}"
# Seconds before a bar appears, between its drawings, and before a task can tell its time left
_DELAY, _INTERVAL, _SETTLED = 1.0, 0.2, 5.0
_LOG_INTERVAL = 30.0


class _Bar:
    """``position`` and ``limit`` are shares of the whole. Tasks do not go past the limit."""

    def __init__(self) -> None:
        self.position, self.limit = 0.0, 1.0
        self.due = time.monotonic() + _DELAY
        self.drawn: Any = None
        self.began, self.logged = time.monotonic(), -math.inf

    def draw(self, title: str, detail: str) -> None:
        from tqdm import tqdm

        if _is_log(sys.stderr):
            # A log keeps every drawing, so it gets a line now and then.
            if (now := time.monotonic()) >= self.logged + _LOG_INTERVAL:
                shape: Any = {"ascii": True, "bar_format": _FORMAT, "postfix": detail}
                line = tqdm.format_meter(self.position, 1, now - self.began, prefix=title, **shape)
                print(line, file=sys.stderr, flush=True)
                self.logged = now
            self.due = self.logged + _LOG_INTERVAL
            return
        if self.drawn is None:
            self.drawn = tqdm(None, title, 1, False, bar_format=_FORMAT, initial=self.position)
        self.drawn.n, self.drawn.desc, self.drawn.postfix = self.position, title, detail
        self.drawn.refresh()
        self.due = time.monotonic() + _INTERVAL


def _is_log(stream: Any) -> bool:
    """Whether it is a file or a pipe, and not a terminal or a notebook's cell."""
    try:
        return not (os.isatty(stream.fileno()) or type(stream).__module__.startswith("ipykernel"))
    except (AttributeError, OSError, ValueError):
        return False


_BAR: ContextVar[_Bar | None] = ContextVar("bar", default=None)


@contextmanager
def showing(wanted: bool) -> Iterator[None]:
    """Open a bar on standard error if one is wanted, unless the caller has one open."""
    if not wanted or _BAR.get():
        yield
        return
    token = _BAR.set(bar := _Bar())
    try:
        yield
    finally:
        _BAR.reset(token)
        if bar.drawn is not None:
            bar.drawn.close()


@contextmanager
def portion(share: float) -> Iterator[None]:
    """Let the tasks within fill only this share of what is left."""
    bar = _BAR.get() or _Bar()
    limit, bar.limit = bar.limit, bar.position + share * (bar.limit - bar.position)
    try:
        yield
    finally:
        bar.limit = limit


@contextmanager
def aside() -> Iterator[None]:
    """Take the bar off its line while something else is printed."""
    drawn = (_BAR.get() or _Bar()).drawn
    with nullcontext() if drawn is None else drawn.external_write_mode(sys.stderr):
        yield


class Task:
    """So many units of work, which fill a ``share`` of what is left of the bar.

    A ``slow`` task is shown at once. Others are shown only if the command takes a while.
    """

    def __init__(
        self, title: str, total: int, units: str = "", share: float = 1.0, slow: bool = False
    ) -> None:
        self._title, self._total, self._units, self._done = title, total, units, 0
        self._began, self._bar = time.monotonic(), _BAR.get()
        if bar := self._bar:
            self._start, self._length = bar.position, share * (bar.limit - bar.position)
            bar.due = 0 if slow else bar.due
        self.advance(0)

    def advance(self, count: int = 1) -> None:
        """Count units as done."""
        if not (bar := self._bar):
            return
        self._done = done = min(self._done + count, self._total)
        bar.position = max(bar.position, self._start + self._length * done / (self._total or 1))
        if (now := time.monotonic()) < bar.due:
            return
        detail = f"{done:,} of {self._total:,} {self._units}" if self._units else ""
        if detail and done and (spent := now - self._began) > _SETTLED:
            minutes, seconds = divmod(round(spent * (self._total / done - 1)), 60)
            detail += f", {minutes:02}:{seconds:02} to go"
        bar.draw(self._title, detail)

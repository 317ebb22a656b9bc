"""Taking up an index's file again whenever it is replaced."""

import ctypes
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from mxl_torch.serving.answering import Answerer

_INTERVAL = 0.25  # seconds


def _return_memory() -> None:
    """glibc keeps much of what an index leaves free, and would grow with each new one."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


class Watcher:
    """``current`` is swapped only once the next is ready, so every request has a whole index.

    While the file cannot be read, the last good index stays, and ``fault`` says why.
    """

    def __init__(self, path: Path, backend: str | None, note: Callable[[str], object]) -> None:
        self.path, self._backend, self._note = path, backend, note
        self._seen, self.fault = self._stamp(), ""
        self.current = Answerer(path, backend)

    def _stamp(self) -> tuple[int, ...]:
        try:
            status = self.path.stat()
        except OSError:
            return ()
        return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns

    def refresh(self) -> None:
        if (stamp := self._stamp()) == self._seen:
            return
        self._seen = stamp
        try:
            self.current, self.fault = Answerer(self.path, self._backend), ""
        except (ValueError, OSError, ImportError, MemoryError) as error:
            self.fault = str(error).replace(str(self.path), self.path.name) or "out of memory"
            self._note(f"Still serving the index as it was: {self.fault}")
        else:
            _return_memory()
            self._note(f"Took up {self.path}: {len(self.current.index):,} items.")

    @contextmanager
    def watching(self) -> Iterator[None]:
        done = threading.Event()

        def watch() -> None:
            while not done.wait(_INTERVAL):
                self.refresh()

        threading.Thread(target=watch, daemon=True).start()
        try:
            yield
        finally:
            done.set()

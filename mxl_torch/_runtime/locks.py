"""Locks among threads, and among processes."""

import os
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


class SharedLock:
    """Readers share it. A writer waits for them, and keeps new ones out meanwhile."""

    def __init__(self) -> None:
        self._door, self._idle, self._readers = threading.Lock(), threading.Condition(), 0

    @contextmanager
    def reading(self) -> Iterator[None]:
        with self._door, self._idle:
            self._readers += 1
        try:
            yield
        finally:
            with self._idle:
                self._readers -= 1
                self._idle.notify_all()

    @contextmanager
    def writing(self) -> Iterator[None]:
        with self._door:
            with self._idle:
                self._idle.wait_for(lambda: not self._readers)
            yield


@contextmanager
def alone(path: Path, waiting: Callable[[], object]) -> Iterator[None]:
    """Keep other processes from changing a file. The system frees the lock of one that dies.

    ``waiting`` is called if another has it. The lock is a hidden file. The filelock package would
    leave that behind, and on Windows this does too.
    """
    target = path.resolve()
    lock = target.with_name(f".{target.name[:50]}.lock")
    told = False
    while True:
        with lock.open("ab") as file:
            if _taken(file.fileno()) and os.fstat(file.fileno()).st_nlink:
                try:
                    yield
                finally:
                    # A process that has opened it meanwhile will see that it has no link.
                    with suppress(OSError):
                        lock.unlink()
                return
        if not told:
            told = True
            waiting()
        time.sleep(0.05)


@contextmanager
def in_use(path: Path) -> Iterator[None]:
    """Create a file, and show other processes that its writer is alive."""
    if sys.platform == "win32":  # where a lock would keep the writer out too
        yield
        return
    with path.open("xb") as file:
        with suppress(OSError):
            _lock(file.fileno())
        yield


def is_abandoned(path: Path) -> bool:
    """Whether no process has the file `in_use`. On Windows, only its age can tell."""
    if sys.platform == "win32":
        return time.time() - path.stat().st_mtime > 24 * 3600
    with path.open("rb+") as file:
        try:
            _lock(file.fileno())
        except OSError:
            return False
    return True


def _lock(descriptor: int) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _taken(descriptor: int) -> bool:
    """Lock an open file until it is closed, unless another process has."""
    try:
        _lock(descriptor)
    except (BlockingIOError, PermissionError):
        return False
    except OSError:  # a file system without locks, where a write is still whole
        warnings.warn("this folder has no locks, so run one update at a time", stacklevel=2)
    return True

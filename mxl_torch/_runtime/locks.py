"""Locks among threads, and among processes."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import filelock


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
    """Keep other processes from changing a file. ``waiting`` is called if another has it.

    A thread that holds it may take it again.
    """
    target = path.resolve()
    lock = filelock.FileLock(target.with_name(f".{target.name[:50]}.lock"), is_singleton=True)
    try:
        held = lock.acquire(blocking=False)
    except filelock.Timeout:
        waiting()
        held = lock.acquire()
    with held:
        yield

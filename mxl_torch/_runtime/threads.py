"""Threads that divide torch's cores among them.

torch's own threads meet after every operation, and spin while they wait. That gains little on small
matrices, and on a busy machine each meeting can take milliseconds. Independent tasks never meet.
"""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_EXCEPTION, CancelledError, Executor, Future, ThreadPoolExecutor
from concurrent.futures import wait as wait_for
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from typing import Any, TypeVar

import torch

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
_MOST_TASKS = 4  # at once, since each has working memory of its own
_SETTING = threading.Lock()
_IN_TURN = ContextVar("in_turn", default=False)
_STOPS: ContextVar[tuple[threading.Event, ...]] = ContextVar("stops", default=())


class _Pool(ThreadPoolExecutor):
    """Python closes all pools once a script's last line has run, though its threads may go on."""

    def submit(self, fn: Callable[..., _Result], /, *args: Any, **kwargs: Any) -> Future[_Result]:
        try:
            return super().submit(fn, *args, **kwargs)
        except RuntimeError as error:
            if "interpreter shutdown" not in str(error):
                raise
        done: Future[_Result] = Future()
        done.set_result(fn(*args, **kwargs))
        return done


@contextmanager
def workers(count: int, most: int | None = None) -> Iterator[Executor]:
    """A pool of so many threads. In each, torch takes its share of the cores, up to ``most``."""
    with _SETTING:
        cores = torch.get_num_threads()

    def limit() -> None:
        # Under OpenMP the number is each thread's own, but new threads start from the last one set.
        if torch.backends.openmp.is_available():
            with _SETTING, _Pool(1) as other:
                usual = torch.get_num_threads()
                torch.set_num_threads(max(1, min(cores // count, most or cores)))
                other.submit(torch.set_num_threads, usual).result()

    pool = _Pool(count, initializer=limit)
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)


def together(
    work: Callable[[_Item], _Result], items: Iterable[_Item], most: int | None = None
) -> list[_Result]:
    """The work's result for each item, from `workers` that have up to ``most`` cores each."""
    items, cores = list(items), torch.get_num_threads()
    count = min(len(items), cores, _MOST_TASKS)
    if _IN_TURN.get() or not count or (count == 1 and cores <= (most or cores)):
        return list(map(work, items))
    stop = threading.Event()

    def stoppable(item: _Item) -> _Result:
        _STOPS.set((*_STOPS.get(), stop))
        return work(item)

    with workers(count, most) as pool:
        try:
            begun = [pool.submit(copy_context().run, stoppable, item) for item in items]
            done, _ = wait_for(begun, return_when=FIRST_EXCEPTION)
            return [future.result() for future in begun if future in done]
        finally:
            stop.set()


def on_cores(most: int, work: Callable[[], _Result]) -> _Result:
    """The work's result, from up to so many cores."""
    return together(lambda task: task(), [work], most)[0]


def check_wanted() -> None:
    """End a long task of `together` if its caller was interrupted, or another task failed."""
    if any(stop.is_set() for stop in _STOPS.get()):
        raise CancelledError


@contextmanager
def in_turn(wanted: bool) -> Iterator[None]:
    """If wanted, `together` does its tasks in order and in the calling thread."""
    token = _IN_TURN.set(wanted)
    try:
        yield
    finally:
        _IN_TURN.reset(token)


def in_order(
    pool: Executor, work: Callable[[_Item], _Result], items: Iterable[_Item], ahead: int
) -> Iterator[_Result]:
    """The work's results. The pool gets only so many items ``ahead`` of the one that is awaited.

    With none ahead, the work is done in this thread.
    """
    if not ahead:
        yield from map(work, items)
        return
    begun: deque[Future[_Result]] = deque()
    for item in items:
        begun.append(pool.submit(work, item))
        if len(begun) > ahead:
            yield begun.popleft().result()
    while begun:
        yield begun.popleft().result()

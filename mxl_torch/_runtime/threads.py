"""Threads that divide torch's cores among them."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

import torch

_SETTING = threading.Lock()
_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


@contextmanager
def workers(count: int) -> Iterator[Executor]:
    """A pool of so many threads, in each of which torch takes only its share of the cores.

    Work that alternates between torch and NumPy then keeps all the cores busy.
    """
    cores, started = torch.get_num_threads(), threading.Barrier(count)

    def limit(_: int) -> None:
        torch.get_num_threads()  # a thread's first call would undo the next
        torch.set_num_threads(max(1, cores // count))
        started.wait()

    pool = ThreadPoolExecutor(count)
    try:
        # Under OpenMP the number is each thread's own, but new threads start from the last one set.
        if count > 1 and torch.backends.openmp.is_available():
            with _SETTING:
                try:
                    list(pool.map(limit, range(count)))
                finally:
                    started.abort()
                    torch.set_num_threads(cores)
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)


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

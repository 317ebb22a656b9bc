"""Threads that divide torch's cores among them."""

import threading
from collections.abc import Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager

import torch

_SETTING = threading.Lock()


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

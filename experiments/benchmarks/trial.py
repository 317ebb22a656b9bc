"""One method on one set, in a process of its own so that its memory can be measured."""

import sys
import threading
from collections.abc import Callable
from typing import Any

import numpy as np
import psutil

from experiments.benchmarks.bench import OPEN_SETS, load, timed
from experiments.benchmarks.methods import METHODS, TOLD


def watched(work: Callable[[], Any]) -> tuple[float, float, Any]:
    """Seconds, the peak growth in MB of resident memory that no file backs, and the result."""

    def resident() -> int:
        memory = psutil.Process().memory_info()
        return memory.rss - getattr(memory, "shared", 0)

    sizes, done = [resident()], threading.Event()

    def watch() -> None:
        while not done.wait(0.02):
            sizes.append(resident())

    threading.Thread(target=watch, daemon=True).start()
    try:
        seconds, result = timed(work)
    finally:
        done.set()
    return seconds, (max(*sizes, resident()) - sizes[0]) / 1e6, result


if __name__ == "__main__":
    method, name, output = METHODS[sys.argv[1]], sys.argv[2], sys.argv[3]
    (x, y), (test, _) = load(name, "train"), load(name, "test")
    TOLD.update({} if name in OPEN_SETS else {"holdout": "items"})
    warm = np.random.default_rng(0).normal(size=(12, 3)).astype(np.float32)
    method(warm, np.arange(12) % 2, 0)  # so that imports count for neither time nor memory
    runs = [watched(lambda seed=seed: method(x, y, seed)) for seed in range(3)]
    np.savez(
        output,
        seconds=[run[0] for run in runs],
        megabytes=max(run[1] for run in runs),
        **{f"points{seed}": run[2](test) for seed, run in enumerate(runs)},
    )

"""What the benchmarks share: the data, clocks, and tables."""

import argparse
import statistics
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

# The sets on which the linear form is compared with other linear methods, and all of them.
LINEAR_SETS = ("fashion", "fashion-cnn", "letter", "mnist", "orl", "wine")
# The sets of real photos and messages, on which known and new classes are also scored apart.
REAL_SETS = ("grocery", "banking")
SETS = (*REAL_SETS, "emoji", "kanji", "wordnet", *LINEAR_SETS)
# Those whose test rows are of other classes than their training rows
OPEN_SETS = ("emoji", "kanji", "wordnet", "orl")
RESULTS = Path("results/benchmarks")


def load(name: str, part: str) -> tuple[np.ndarray, np.ndarray]:
    """The signatures and numbered classes that `make data` wrote."""
    with np.load(Path("data") / name / f"{part}.npz") as file:
        return file["signatures"], np.unique(file["labels"], return_inverse=True)[1]


def known_half(classes: np.ndarray) -> np.ndarray:
    """Which of the numbered classes are known, where the others are to be new."""
    return np.random.default_rng(0).permutation(classes.max() + 1) % 2 == 0


def given_source(description: str | None) -> Path:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("source", type=Path, help="the grocery folder, with train and test")
    return parser.parse_args().source


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def race(works: Sequence[Callable[[], Any]], rounds: int, repeats: int = 1) -> list[float]:
    """The median seconds of each. They take turns, so that a slow spell slows them all."""
    times: list[list[float]] = [[] for _ in works]
    for _ in range(rounds):
        for taken, work in zip(times, works, strict=True):
            taken.extend(timed(work)[0] for _ in range(repeats))
    return [statistics.median(taken) for taken in times]


def duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{1000 * seconds:.3g} ms"


def publish(name: str, header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    """Print a Markdown table, and keep it in the results folder."""
    lines = ["| " + " | ".join(map(str, row)) + " |" for row in (header, *rows)]
    lines.insert(1, "|---" * len(header) + "|")
    RESULTS.mkdir(parents=True, exist_ok=True)
    (RESULTS / f"{name}.md").write_text("\n".join(lines) + "\n")
    print(f"\n{name}", *lines, sep="\n", flush=True)

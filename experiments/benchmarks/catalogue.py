"""The search that people deploy, as means of three seeds.

Each method learns from the training rows of half of the classes, the known ones. The index has all
the training rows, those of the new classes too, and the test rows search it.
"""

import warnings
from functools import partial

import numpy as np

from experiments.benchmarks.bench import REAL_SETS, known_half, load, publish
from experiments.benchmarks.methods import RIVALS, ours
from mxl_torch import evaluate

METHODS = RIVALS | {"fit, cosine": partial(ours, form="cosine")}


def cells(name: str, method: str) -> list[str]:
    """Recall@1 / MAP@R for the queries of known classes, of new ones, and of all."""
    (x, y), (test, labels) = load(name, "train"), load(name, "test")
    known, runs = known_half(y), []
    for seed in range(3):
        place = METHODS[method](x[known[y]], np.unique(y[known[y]], return_inverse=True)[1], seed)
        queries, items = place(test), place(x)
        with warnings.catch_warnings(action="ignore"):  # a few messages are in both parts
            scores = [
                evaluate(queries[rows], labels[rows], gallery=items, gallery_labels=y)
                for rows in (known[labels], ~known[labels], labels >= 0)
            ]
        runs.append([[one["recall@1"], one["map@r"]] for one in scores])
    return [f"{first:.1f} / {ranking:.1f}" for first, ranking in 100 * np.mean(runs, 0)]


def main() -> None:
    for name in REAL_SETS:
        rows = [[method, *cells(name, method)] for method in METHODS]
        publish(f"catalogue-{name}", ["Recall@1 / MAP@R", "known", "new", "all"], rows)


if __name__ == "__main__":
    main()

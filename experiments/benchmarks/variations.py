"""`fit` at each rank, with each kind of supervision, and with shuffled labels."""

from typing import Any

import numpy as np

from experiments.benchmarks.bench import LINEAR_SETS, REAL_SETS, load, publish
from mxl_torch import evaluate, fit

SHUFFLED = (*REAL_SETS, *LINEAR_SETS)


def cell(name: str, runs: list[dict[str, Any]]) -> str:
    """Mean test Recall@1 / MAP@R of a fit with each seed's arguments."""
    x, (test, labels) = load(name, "train")[0], load(name, "test")
    scores = [
        evaluate(fit(x, seed=seed, holdout="items", progress=False, **run).transform(test), labels)
        for seed, run in enumerate(runs)
    ]
    return " / ".join(
        f"{100 * np.mean([s[key] for s in scores]):.1f}" for key in ("recall@1", "map@r")
    )


def triplets(labels: np.ndarray, count: int, seed: int) -> np.ndarray:
    a, p, n = np.random.default_rng(seed).integers(len(labels), size=(3, 60 * count))
    return np.c_[a, p, n][(a != p) & (labels[a] == labels[p]) & (labels[a] != labels[n])][:count]


def main() -> None:
    names = ("fashion", "mnist")
    labels = {name: load(name, "train")[1] for name in SHUFFLED}
    rows = [
        [
            rank,
            *(cell(n, [{"labels": labels[n], "rank": rank, "form": "linear"}] * 3) for n in names),
        ]
        for rank in (2, 4, 8, 16, 32, 64)
    ]
    publish("rank", ["Rank", *names], rows)

    kinds = {
        "10,000 similar pairs": lambda t: {"similar": t[:, :2]},
        "and 10,000 dissimilar": lambda t: {"similar": t[:, :2], "dissimilar": t[:, ::2]},
        "10,000 triplets": lambda t: {"triplets": t},
    }
    rows = [
        [
            kind,
            *(
                cell(n, [make(triplets(labels[n], 10_000, seed)) for seed in range(3)])
                for n in names
            ),
        ]
        for kind, make in kinds.items()
    ]
    publish("supervision", ["Supervision", *names], rows)

    def false_gains(name: str, options: dict[str, str]) -> str:
        x = load(name, "train")[0]
        shuffles = [np.random.default_rng(seed).permutation(labels[name]) for seed in range(3)]
        fits = [fit(x, y, seed=seed, progress=False, **options) for seed, y in enumerate(shuffles)]
        return f"{sum(metric.info['gain'] is not False for metric in fits)} of 3"

    calls = [{}, {"holdout": "items"}, {"form": "linear", "target": "nearest"}]
    rows = [[options, *(false_gains(name, options) for name in SHUFFLED)] for options in calls]
    publish("shuffled", ["Gains claimed", *SHUFFLED], rows)


if __name__ == "__main__":
    main()

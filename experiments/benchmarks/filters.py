"""A filtered search of a million generated items, against the exact search of those that pass."""

from functools import partial

import numpy as np

from experiments.benchmarks.bench import duration, publish, timed
from mxl_torch import Index

ITEMS, CLASSES, WIDTH = 1_000_000, 1000, 32


def main() -> None:
    rng, rows = np.random.default_rng(0), []
    classes = rng.integers(CLASSES, size=ITEMS + 1000)
    x = rng.normal(size=(CLASSES, WIDTH))[classes] + rng.normal(size=(len(classes), WIDTH))
    items, queries = np.split(x.astype(np.float32), [ITEMS])
    filters = {
        "2%, at random": rng.random(ITEMS) < 0.02,
        "2%, whole classes": classes[:ITEMS] < 0.02 * CLASSES,
        "40%, at random": rng.random(ITEMS) < 0.4,
    }
    for factory in ("HNSW32", "IVF1024,Flat"):
        index = Index.build(items, metadata=filters, factory=factory)
        plain = min(timed(partial(index.search, queries, 5))[0] for _ in range(3))
        for name, mask in filters.items():
            peer, search = (
                Index.build(items[mask]),
                partial(index.search, queries, 5, where={name: True}),
            )
            first, found = timed(search)
            exact, truth = min(
                (timed(partial(peer.search, queries, 5)) for _ in range(3)), key=lambda one: one[0]
            )
            later = min(timed(search)[0] for _ in range(3))
            recall = (
                (found.rows[:, :, None] == np.flatnonzero(mask)[truth.rows][:, None]).any(1).mean()
            )
            ratios = f"{later / plain:.2f}x", f"{later / exact:.2f}x"
            rows.append(
                [
                    f"`{factory}`",
                    name,
                    f"{100 * recall:.1f}",
                    duration(first),
                    duration(later),
                    *ratios,
                ]
            )
    header = ["Index", "Filter", "Found", "First call", "Later", "Of unfiltered", "Of exact"]
    publish("filters", header, rows)


if __name__ == "__main__":
    main()

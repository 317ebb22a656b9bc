"""Queries against a gallery: `fit` and its peers on the debian set, as means of three seeds."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from experiments.benchmarks.bench import publish
from experiments.benchmarks.methods import RIVALS, Transform
from mxl_torch import evaluate, fit
from mxl_torch.data import read
from mxl_torch.data.sidecars.judgements import read_judgements

FOLDER = Path("data/debian")
PEERS = ("Euclidean", "Cosine", "Whitening, 0.1", "Whitening, 0.5", "Linear head")
# From the queries, the gallery, the relevant pairs and a seed.
Method = Callable[[np.ndarray, np.ndarray, np.ndarray, int], Transform]


def peer(name: str, x: np.ndarray, items: np.ndarray, pairs: np.ndarray, seed: int) -> Transform:
    """A peer takes each pair for a class of two rows."""
    rows = np.r_[x[pairs[:, 0]], items[pairs[:, 1]]]
    return RIVALS[name](rows, np.tile(np.arange(len(pairs)), 2), seed)


def ours(form: str, x: np.ndarray, items: np.ndarray, pairs: np.ndarray, seed: int) -> Transform:
    return fit(x, gallery=items, relevant=pairs, form=form, seed=seed, progress=False).transform


def main() -> None:
    gallery, parts = read(FOLDER / "gallery.npz"), []
    for part in ("train", "test"):
        queries = read(FOLDER / f"{part}.npz")
        pairs = read_judgements(FOLDER / f"{part}.qrels", queries.names(), gallery.names(), None)
        parts.append((queries.signatures, pairs[:, :2].astype(int)))
    (train, known), (test, relevant), items = *parts, gallery.signatures

    methods: dict[str, Method] = {name: partial(peer, name) for name in PEERS}
    methods |= {"fit, linear": partial(ours, "linear"), "fit": partial(ours, "best")}
    rows = []
    for name, method in methods.items():
        maps = [method(train, items, known, seed) for seed in range(3)]
        scores = [evaluate(to(test), gallery=to(items), relevant=relevant) for to in maps]
        means = (np.mean([s[key] for s in scores]) for key in ("recall@1", "ndcg@10", "mrr"))
        rows.append([name, *(f"{100 * mean:.1f}" for mean in means)])
    publish("documents", ["Method", "Recall@1", "nDCG@10", "MRR"], rows)


if __name__ == "__main__":
    main()

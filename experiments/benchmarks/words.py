"""With SigLIP on the grocery photos: searching by a product's name, and naming from one picture."""

import tempfile
from pathlib import Path

import numpy as np

from experiments.benchmarks.bench import known_half, publish
from experiments.benchmarks.encoders import given_source, listed
from mxl_torch import Index, Metric, fit
from mxl_torch.data import Dataset, read

ENCODER = "google/siglip-base-patch16-224"


def _cells(hits: np.ndarray, sizes: np.ndarray, known: np.ndarray) -> list[str]:
    """Recall@1, Recall@10 and MAP@R, given which of each query's results match."""
    places = np.arange(1, hits.shape[1] + 1)
    ranking = (hits * hits.cumsum(1) / places * (places <= sizes[:, None])).sum(1) / sizes
    scores = 100 * np.c_[hits[:, 0], hits[:, :10].any(1), ranking]
    return [" / ".join(f"{v:.1f}" for v in scores[kept].mean(0)) for kept in (known, ~known)]


def by_words(test: Dataset, metric: Metric, known: np.ndarray) -> None:
    names, sizes = np.unique(test.labels, return_counts=True)
    texts, ours = [name.replace("-", " ") for name in names], Index.build(test, metric)
    vectors = ours._encoder.texts(texts)
    vectors *= (
        np.linalg.norm(test.signatures, axis=1).mean() / np.linalg.norm(vectors, axis=1)[:, None]
    )
    found = {
        "Euclidean distance": Index.build(test).search(vectors),
        "The metric, applied to the words": ours.search(vectors),
        "Cosine distance: an index without a metric": Index.build(test).search(text=texts),
        "The metric, from cosine's first hit: an index with one": ours.search(text=texts),
    }
    rows = [
        [method, *_cells(near.labels == names[:, None], sizes, np.isin(names, known))]
        for method, near in found.items()
    ]
    publish("words", ["Recall@1 / Recall@10 / MAP@R", "Known products", "New products"], rows)


def from_one(
    train: Dataset, test: Dataset, studio: Dataset, metric: Metric, known: np.ndarray
) -> None:
    """The accuracy on the new products, which have one item each."""
    old, first = np.isin(train.labels, known), np.unique(train.labels, return_index=True)[1]
    galleries = {
        "A shelf photo, among the known products' shelf photos": [
            train.take(old | np.isin(np.arange(len(train)), first))
        ],
        "A studio picture, among those": [
            train.take(old),
            studio.take(~np.isin(studio.labels, known)),
        ],
        "A studio picture, among the known products' studio pictures": [studio],
    }
    asking, rows = test.take(~np.isin(test.labels, known)), []
    for title, parts in galleries.items():
        x, y = (
            np.concatenate([getattr(part, key) for part in parts])
            for key in ("signatures", "labels")
        )
        indexes = Index.build(x, labels=y, factory="L2norm,Flat"), Index.build(x, metric, labels=y)
        right = (index.identify(asking).labels == asking.labels for index in indexes)
        rows.append([title, *(f"{100 * hits.mean():.1f}" for hits in right)])
    publish("one-item", ["A new product's one item", "Cosine", "fit"], rows)


def measure(train: Dataset, test: Dataset, studio: Dataset) -> None:
    names = np.unique(train.labels)
    known = names[known_half(np.arange(len(names)))]
    metric = fit(train.take(np.isin(train.labels, known)), progress=False)
    by_words(test, metric, known)
    from_one(train, test, studio, metric, known)


def main() -> None:
    source = given_source(__doc__)
    with tempfile.TemporaryDirectory() as folder:
        tables = [listed(source, part, Path(folder)) for part in ("train", "test")]
        train, test = (read(table, encoder=ENCODER) for table in tables)
    measure(
        train, test, read(source / "iconic-images-and-descriptions", like=train, label_depth=-1)
    )


if __name__ == "__main__":
    main()

"""With SigLIP on the grocery photos: searching by a product's name, and naming from one picture."""

from dataclasses import replace

import numpy as np

from experiments.benchmarks.bench import given_source, publish
from experiments.benchmarks.photos import FOLDER, are_known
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
    # Without their names, which would find the items at once
    labels, test = test.labels, replace(test, labels=None, ids=None)
    texts, ours = [name.replace("-", " ") for name in names], Index.build(test, metric)
    vectors = ours._encoder.texts(texts)
    vectors *= (
        np.linalg.norm(test.signatures, axis=1).mean() / np.linalg.norm(vectors, axis=1)[:, None]
    )
    k = int(sizes.max())
    found = {
        "Euclidean distance": Index.build(test.signatures).search(vectors, k),
        "The metric, applied to the words": ours.search(
            np.tile(vectors, metric.dim // vectors.shape[1]), k
        ),
        "Cosine distance: an index without a metric": Index.build(test).search(text=texts, k=k),
        "The metric, from cosine's first hit: an index with one": ours.search(text=texts, k=k),
    }
    rows = [
        [method, *_cells(labels[near.rows] == names[:, None], sizes, np.isin(names, known))]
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
        points = np.concatenate([metric.transform(part) for part in parts])
        plain, ours = Index.build(x, labels=y, factory="L2norm,Flat"), Index.build(points, labels=y)
        right = (
            index.identify(queries).labels == asking.labels
            for index, queries in ((plain, asking), (ours, metric.transform(asking)))
        )
        rows.append([title, *(f"{100 * hits.mean():.1f}" for hits in right)])
    publish("one-item", ["A new product's one item", "Cosine", "fit"], rows)


def main() -> None:
    pictures = given_source(__doc__) / "iconic-images-and-descriptions"
    train = read(FOLDER / "grocery/train", encoder=ENCODER, cache=True)
    test = read(FOLDER / "grocery/test", like=train, cache=True)
    studio = read(pictures, like=train, cache=True)
    known = train.take(are_known(train, train))
    metric, names = fit(known, progress=False), np.unique(known.labels)
    by_words(test, metric, names)
    from_one(train, test, studio, metric, names)


if __name__ == "__main__":
    main()

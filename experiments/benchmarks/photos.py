"""The catalogue search from the pictures that datasets/photos.py writes, as means of three seeds.

`fit` learns from the training photos of half of the classes. All the training photos are indexed,
and the test photos search them. The encoders' results are kept in the user's cache.
"""

import argparse
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from transformers import AutoImageProcessor, AutoModel

from experiments.benchmarks.bench import RESULTS, known_half, publish
from experiments.benchmarks.heads import HEADS, head
from mxl_torch import Metric, evaluate, fit
from mxl_torch.data import Dataset, read
from mxl_torch.data.images.encoders import DEFAULT

FOLDER = Path("data/photos")
SETS = ("grocery", "clothing", "emoji", "kanji")


def are_known(train: Dataset, rows: Dataset) -> np.ndarray:
    names = np.unique(train.labels)
    return np.isin(rows.labels, names[known_half(np.arange(len(names)))])


def scores(train: Dataset, test: Dataset, items: np.ndarray, queries: np.ndarray) -> list[float]:
    """Recall@1 and MAP@R by angle, for the queries of the known classes and then of the new."""
    items, queries = (rows / np.linalg.norm(rows, axis=1)[:, None] for rows in (items, queries))
    with warnings.catch_warnings(action="ignore"):  # a few photos are in both parts
        found = [
            evaluate(queries[rows], test.labels[rows], gallery=items, gallery_labels=train.labels)
            for rows in (are_known(train, test), ~are_known(train, test))
        ]
    return [100 * one[key] for one in found for key in ("recall@1", "map@r")]


def cells(figures: list[list[float]]) -> list[str]:
    return [f"{first:.1f} / {ranking:.1f}" for first, ranking in np.mean(figures, 0).reshape(2, 2)]


def stages(metric: Metric, part: Path) -> list[np.ndarray]:
    """The photos' points: frozen, with MXL, tuned, and tuned with MXL, as far as `fit` went."""
    both = read(part, like=metric, cache=True, progress=False).signatures
    if not metric._frozen:
        return [both, *[metric.transform(both)] * 3]
    frozen, tuned = np.split(both, 2, 1)
    tuned = frozen + metric.info["tuning"]["share"] * (tuned - frozen)
    return [frozen, Metric._of(metric._frozen).transform(frozen), tuned, metric.transform(both)]


def at_size(side: int) -> Path:
    """A copy of the default encoder whose preprocessing gives pictures of this side."""
    folder = RESULTS / f"encoder-{side}"
    AutoModel.from_pretrained(DEFAULT).save_pretrained(folder)
    sizes = {"size": {"shortest_edge": side * 8 // 7}, "crop_size": side}
    AutoImageProcessor.from_pretrained(DEFAULT, **sizes).save_pretrained(folder)
    return folder


def rows(name: str, **options: Any) -> list[list[str]]:
    parts = [FOLDER / name / part for part in ("train", "test")]
    train = read(parts[0], **options, cache=True, progress=False)
    test = read(parts[1], like=train, cache=True, progress=False)
    known, runs, kept = train.take(are_known(train, train)), [], 0
    classes = np.unique(known.labels, return_inverse=True)[1]
    for seed in range(3):
        metric = fit(known, seed=seed, progress=False)
        points = zip(*(stages(metric, part) for part in parts), strict=True)
        heads = (head(known.signatures, classes, seed, kind) for kind in HEADS)
        peers = [(one(train.signatures), one(test.signatures)) for one in heads]
        runs.append([scores(train, test, *pair) for pair in (*points, *peers)])
        kept += metric.info["tuning"]["kept"]
    titles = "cosine", "`--no-tune`", "`fit`'s block, cosine", f"`fit`, which tuned {kept} of 3"
    titles += tuple(f"{kind} head" for kind in HEADS)
    return [[name, title, *cells(one)] for title, *one in zip(titles, *runs, strict=True)]


def shuffled(name: str, **options: Any) -> list[str]:
    train = read(FOLDER / name / "train", **options, cache=True, progress=False)
    known, gains = train.take(are_known(train, train)), 0
    for seed in range(3):
        labels = np.random.default_rng(seed).permutation(known.labels)
        gains += fit(replace(known, labels=labels), seed=seed, progress=False).info["gain"]
    return [name, f"{gains} of 3"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="*", default=SETS, help=", ".join(SETS))
    parser.add_argument("--encoder", help="by default, that of `read`")
    parser.add_argument("--precision", help="by default, that of `read`")
    parser.add_argument("--size", type=int, help="a smaller picture for the default encoder")
    parser.add_argument("--shuffled", action="store_true", help="count the gains on random labels")
    arguments = parser.parse_args()
    model = at_size(arguments.size) if arguments.size else arguments.encoder
    options = {"encoder": model, "precision": arguments.precision}
    encoder = "-".join(Path(one).name for one in options.values() if one) or "default"
    for name in arguments.sets:
        if arguments.shuffled:
            found = [shuffled(name, **options)]
            publish(f"photos-{name}-{encoder}-shuffled", ["Set", "Gains claimed"], found)
        else:
            header = ["Set", "Recall@1 / MAP@R", "known", "new"]
            publish(f"photos-{name}-{encoder}", header, rows(name, **options))


if __name__ == "__main__":
    main()

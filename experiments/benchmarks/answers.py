"""Naming queries, expansion and wrong labels, where half of the classes are known."""

import warnings
from collections import defaultdict
from collections.abc import Iterator
from functools import cache, partial
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import cross_val_predict

from experiments.benchmarks.bench import REAL_SETS, duration, known_half, load, publish, timed
from experiments.benchmarks.methods import RIVALS
from experiments.benchmarks.parts import run_parts
from experiments.benchmarks.scale import SIZES, generate
from experiments.benchmarks.trial import watched
from mxl_torch import Index, Metric, compare, evaluate, find_duplicates, fit

SEEDS = range(3)
PEERS = [name for name in RIVALS if not name.startswith(("Euclidean", "fit", "Its"))]


class Half(NamedTuple):
    """A set's training and test rows, and which classes are known."""

    x: np.ndarray
    y: np.ndarray
    test: np.ndarray
    labels: np.ndarray
    known: np.ndarray

    @classmethod
    def of(cls, name: str) -> "Half":
        x, y = load(name, "train")
        return cls(x, y, *load(name, "test"), known_half(y))

    @property
    def gallery(self) -> tuple[np.ndarray, np.ndarray]:
        return self.x[self.known[self.y]], self.y[self.known[self.y]]


@cache
def learned(name: str, seed: int) -> Metric:
    return fit(*Half.of(name).gallery, seed=seed, progress=False)


def _table(title: str, header: str, found: dict[str, dict[str, list]], form: str = ".1f") -> None:
    """For each method and column, the mean of some runs, in per cent."""
    columns = [*dict.fromkeys(column for cells in found.values() for column in cells)]
    rows = [
        [method]
        + [" / ".join(f"{v:{form}}" for v in 100 * np.mean(cells[column], 0)) for column in columns]
        for method, cells in found.items()
    ]
    publish(title, [header, *columns], rows)


def _scaled(x: np.ndarray, like: np.ndarray) -> np.ndarray:
    return (x - like.mean(0)) / like.std(0).mean()


def _namers(name: str) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Each method's labels and confidences for the test rows."""
    half = Half.of(name)
    x, y = half.gallery
    for c in (0.01, 1):
        model = LogisticRegression(C=c, max_iter=1000).fit(_scaled(x, x), y)
        odds = model.predict_proba(_scaled(half.test, x))
        yield f"Logistic regression, C = {c}", model.classes_[odds.argmax(1)], odds.max(1)
    near = Index.build(x, labels=y, factory="L2norm,Flat").search(half.test, 1)
    yield "Nearest item, cosine", near.labels[:, 0].astype(int), -near.distances[:, 0]
    for seed in SEEDS:
        answers = Index.build(x, learned(name, seed), labels=y).identify(half.test)
        yield "`identify`", answers.candidates[:, 0].astype(int), 1 - answers.unknown


def naming(_: Path) -> None:
    """The accuracy on known classes, and how well the confidence tells those from new ones."""
    found = defaultdict(lambda: defaultdict(list))
    for name in REAL_SETS:
        half = Half.of(name)
        known = half.known[half.labels]
        for method, labels, confidence in _namers(name):
            accuracy = (labels == half.labels)[known].mean()
            found[method][name].append([accuracy, roc_auc_score(known, confidence)])
    _table("naming", "Accuracy / AUROC", found)


def _indexes(name: str) -> Iterator[tuple[str, Index, np.ndarray, np.ndarray]]:
    """Each kind of index, and which test rows are of its classes, and which are strangers."""
    half = Half.of(name)
    first = np.isin(np.arange(len(half.y)), np.unique(half.y, return_index=True)[1])
    for seed, draw in product(SEEDS, range(2)):
        chance = np.random.default_rng([seed, 1 + draw]).permutation(len(half.known))
        known, added = half.known[half.y], (~half.known & (chance % 2 == 0))[half.y]
        indexes = {
            "The known classes": known,
            "And half of the new ones": known | added,
            "And one item of each of those": known | added & first,
            "Only that half": added,
            "The known classes, without a metric": known,
        }
        for title, rows in indexes.items():
            how = (
                {"factory": "L2norm,Flat"}
                if "without" in title
                else {"metric": learned(name, seed)}
            )
            index, inside = (
                Index.build(half.x[rows], labels=half.y[rows], **how),
                np.isin(half.labels, half.y[rows]),
            )
            yield title, index, inside, ~inside & ~half.known[half.labels]


def _off(chances: np.ndarray, outcomes: np.ndarray, weights: np.ndarray) -> float:
    """The mean gap between the chance and the outcome, over ten bins of the chance."""
    bins = (10 * chances).astype(int).clip(max=9)
    return np.abs(np.bincount(bins, weights * (chances - outcomes))).sum()


def chances(_: Path) -> None:
    """How far the first name's chance is off, and whom the default names or turns away."""
    found = defaultdict(lambda: defaultdict(list))
    for name in REAL_SETS:
        half = Half.of(name)
        truth = half.labels.astype(str)
        for title, index, inside, strangers in _indexes(name):
            answers = index.identify(half.test)
            weights = 0.8 * inside / inside.sum() + 0.2 * strangers / strangers.sum()
            lacking = ~(answers.candidates == truth[:, None]).any(1)
            found[title][f"{name}: off"].append(
                [
                    _off(answers.confidence, answers.candidates[:, 0] == truth, weights),
                    _off(answers.unknown, lacking, weights),
                ]
            )
            found[title][f"{name}: right / turned away"].append(
                [(answers.labels == truth)[inside].mean(), (answers.labels == "")[strangers].mean()]
            )
    _table("chances", "The index has", found)


def unknown(_: Path) -> None:
    """At a fixed rate, the share of the strangers that get a name, and of the others their own."""
    found = defaultdict(lambda: defaultdict(list))
    for name in REAL_SETS:
        half = Half.of(name)
        for title, index, inside, strangers in _indexes(name):
            for rate in (0.05, 0.1, 0.2) if title == "The known classes" else (0.1,):
                labels = index.identify(half.test, rate).labels
                right = labels == half.labels.astype(str)
                shares = (labels[strangers] != "").mean(), right[inside].mean()
                found[f"{title}, at {rate}"][name].append(shares)
    _table("unknown", "Strangers named / others named rightly", found)


def refitting(_: Path) -> None:
    """The new classes are added to an index of the known ones, which all test rows search."""
    found = defaultdict(lambda: defaultdict(list))
    for name, seed in product(REAL_SETS, SEEDS):
        half = Half.of(name)
        (x, y), new = half.gallery, ~half.known[half.y]

        def scores(metric: Metric, half: Half = half) -> list[float]:
            items = {"gallery": metric.transform(half.x), "gallery_labels": half.y}
            with warnings.catch_warnings(action="ignore"):  # a few messages are in both parts
                result = evaluate(metric.transform(half.test), half.labels, **items)
            return [result["recall@1"], result["map@r"]]

        index = Index.build(x, learned(name, seed), labels=y)
        index.add(half.x[new], labels=half.y[new])
        result = index.refit(seed=seed, progress=False)
        metrics = {
            "Before": learned(name, seed),
            "After `refit`": result.metric if result.swapped else learned(name, seed),
            "A fresh `fit`": fit(half.x, half.y, seed=seed, progress=False),
        }
        for title, metric in metrics.items():
            found[title][name].append(scores(metric))
    _table("refitting", "Recall@1 / MAP@R", found)


def expansion(_: Path) -> None:
    """Every fourth test row of the new classes searches the rest, a quarter at a time."""
    found = defaultdict(lambda: defaultdict(list))
    for name in REAL_SETS:
        half = Half.of(name)
        (x, y), new = half.gallery, ~half.known[half.labels]
        test, labels, y = half.test[new], half.labels[new], np.unique(y, return_inverse=True)[1]
        maps = [(peer, RIVALS[peer](x, y, 0)) for peer in PEERS]
        maps += [("fit", learned(name, seed).transform) for seed in SEEDS]
        for method, transform in maps:
            points = transform(test)
            for quarter in range(4):
                asking = np.arange(len(points)) % 4 == quarter
                gallery = {"gallery": points[~asking], "gallery_labels": labels[~asking]}
                result = compare(points[asking], labels[asking], **gallery, expand=10)
                for column, part in ((name, result), (f"{name}, expanded", result.expanded)):
                    scores = part.scores["cosine"]  # every method's points have length 1
                    found[method][column].append([scores["recall@1"], scores["map@r"]])
    _table("expansion", "Recall@1 / MAP@R", found)


def _by_cleanlab(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    from cleanlab.filter import find_label_issues

    model = LogisticRegression(C=0.01, max_iter=1000)
    odds = cross_val_predict(model, _scaled(x, x), y, cv=5, method="predict_proba")
    return find_label_issues(y, odds, n_jobs=1)


def _by_us(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.isin(np.arange(len(y)), [item.row for item in find_duplicates(x, y).mislabelled])


def mislabels(_: Path) -> None:
    """A twentieth of the labels are changed at random."""
    found = defaultdict(lambda: defaultdict(list))
    for name, most, seed in product(REAL_SETS, (None, 8), SEEDS):
        (x, y), rng = Half.of(name).gallery, np.random.default_rng(seed)
        y = np.unique(y, return_inverse=True)[1]
        rows = [rng.permutation(np.flatnonzero(y == c))[:most] for c in range(y.max() + 1)]
        x, y = x[np.concatenate(rows)], y[np.concatenate(rows)]
        wrong = rng.permutation(len(y)) < len(y) / 20
        y = (y + wrong * rng.integers(1, y.max() + 1, len(y))) % (y.max() + 1)
        for method, find in {"cleanlab": _by_cleanlab, "`mxl duplicates`": _by_us}.items():
            listed, column = find(x, y), f"{name}, {most} of a class" if most else name
            found[method][column].append([listed[wrong].mean(), wrong[listed].mean()])
    _table("mislabels", "Found / right", found, ".0f")


def cost(folder: Path) -> None:
    """On generated rows of 128 dimensions, under a metric of rank 32."""
    rows = []
    for size in SIZES:
        path, _, labels = generate(folder, size)
        x, y = np.load(path, mmap_mode="r"), np.load(labels)
        metric = fit(x[:100_000], y[:100_000], form="linear", rank=32, progress=False)
        queries = x[:1000] + 0.1
        for factory in ("Flat", "IVF1024,Flat"):
            for expand in (None, 10):
                build = partial(Index.build, x, metric, labels=y, factory=factory, expand=expand)
                building, megabytes, index = watched(build)
                first, more, _ = watched(partial(index.identify, queries[0], 0.1))
                works = (
                    partial(index.search, queries),
                    partial(index.identify, queries, 0.1),
                    partial(index.add, queries[:100], labels=y[:100]),
                    partial(index.remove, np.arange(100)),
                )
                rows.append(
                    [
                        f"{size:,}",
                        f"`{factory}`" + (", expanded" if expand else ""),
                        f"{duration(building)}, {megabytes:,.0f} MB",
                        f"{duration(first)}, {more:,.0f} MB",
                        *(duration(timed(work)[0]) for work in works),
                    ]
                )
    header = ["Items", "Index", "`build`", "First `identify`", "`search` 1,000"]
    publish("answers-cost", [*header, "`identify` 1,000", "`add` 100", "`remove` 100"], rows)


if __name__ == "__main__":
    run_parts(__doc__, naming, chances, unknown, refitting, expansion, mislabels, cost)

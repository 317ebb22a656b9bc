"""Data of the kinds that can mislead a held-out check, each with fresh data to tell the truth.

A maker takes a random generator and a ``signal`` from 0 to 1, which is how much there is to learn.
It gives the arguments of `fit`, and those of `evaluate` for some fresh sets.
"""

from collections.abc import Callable
from functools import cache, partial
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np
from numpy.random import Generator

from experiments.benchmarks.bench import load

Arguments = dict[str, Any]
Case = tuple[Arguments, list[Arguments]]
FRESH = 8


@cache
def _photos() -> tuple[np.ndarray, np.ndarray]:
    with np.load(files("mxl_torch.data") / "sample/fashion-mnist.npz") as sample:
        images, names = (
            np.concatenate([sample[f"{part}_{key}"] for part in ("train", "test")])
            for key in ("images", "labels")
        )
    return images.reshape(-1, 784) / np.float32(255), np.unique(names, return_inverse=True)[1]


def _fashion(rng: Generator, signal: float, count: int = 300) -> tuple[Any, Any, list[Arguments]]:
    """Training images, of which a share ``1 - signal`` is mislabelled, and fresh ones like them."""
    images, labels = _photos()
    labels = np.where(rng.random(len(labels)) < signal, labels, rng.integers(10, size=len(labels)))
    train, *fresh = rng.permutation(len(labels))[: count * (1 + FRESH)].reshape(-1, count)
    return images[train], labels[train], [_labelled(images[rows], labels[rows]) for rows in fresh]


def _labelled(signatures: np.ndarray, labels: Any, **more: Any) -> Arguments:
    return {"signatures": signatures, "labels": labels, **more}


def _drawn(draw: Callable[[], Arguments]) -> Case:
    return draw(), [draw() for _ in range(FRESH)]


def _noise(rng: Generator, width: int, signal: float) -> Callable[[int], np.ndarray]:
    """Noise that is the same in all directions at a signal of 0, and at 1 is loud in some."""
    spread = np.exp(signal * 0.7 * rng.normal(size=width))
    axes = np.linalg.qr(rng.normal(size=(width, width))).Q * spread / np.mean(spread**2) ** 0.5
    return lambda count: rng.normal(size=(count, width)) @ axes.T


def exact_copies(rng: Generator, signal: float) -> Case:
    x, y, fresh = _fashion(rng, signal)
    rows = rng.permutation(np.arange(len(x)).repeat(rng.integers(1, 6, len(x))))
    return _labelled(x[rows], y[rows]), fresh


def near_copies(rng: Generator, signal: float) -> Case:
    x, y, fresh = _fashion(rng, signal)
    rows = rng.permutation(np.arange(len(x)).repeat(rng.integers(2, 7)))
    noise = rng.normal(0, rng.uniform(0.005, 0.05), (len(rows), 784))
    return _labelled(x[rows] + noise, y[rows]), fresh


def video_frames(rng: Generator, signal: float) -> Case:
    """Each image drifts through twenty frames."""
    x, y, fresh = _fashion(rng, signal, 200)
    frames = x[:, None] + rng.normal(0, rng.uniform(0.01, 0.03), (len(x), 20, 784)).cumsum(1)
    return _labelled(frames.reshape(-1, 784), y.repeat(20)), fresh


def zero_rows(rng: Generator, signal: float) -> Case:
    """Unit vectors of new classes. One training row in fifty failed to encode."""
    noise, labels = _noise(rng, 128, signal), np.arange(150).repeat(4)

    def draw() -> Arguments:
        x = rng.normal(size=(150, 128))[labels] + 1.5 * noise(len(labels))
        return _labelled(x / np.linalg.norm(x, axis=1, keepdims=True), labels)

    train, fresh = _drawn(draw)
    train["signatures"][rng.random(len(labels)) < 0.02] = 0
    return train, fresh


def _two_kinds(rng: Generator, signal: float) -> tuple[np.ndarray, np.ndarray, list[Arguments]]:
    """Unit vectors with a gap between the kinds, the rows that match, and fresh searches."""
    width, count = rng.choice([64, 256]), rng.choice([300, 600])
    noise, gap = _noise(rng, width, signal), rng.uniform(0.3, 1) * rng.normal(size=width)

    def draw() -> Arguments:
        shared, loud = rng.normal(size=(count, width)), 0.45 * width**0.22
        sides = [shared + loud * noise(count) + sign * gap for sign in (1, -1)]
        queries, items = (side / np.linalg.norm(side, axis=1, keepdims=True) for side in sides)
        return {"signatures": queries, "gallery": items, "relevant": np.c_[:count, :count]}

    (train, fresh), order = _drawn(draw), rng.permutation(2 * count)
    stacked = np.r_[train["signatures"], train["gallery"]][order]
    return stacked, order.argsort().reshape(2, count).T, fresh


def two_kinds_by_labels(rng: Generator, signal: float) -> Case:
    x, pairs, fresh = _two_kinds(rng, signal)
    labels = np.empty(len(x), int)
    labels[pairs] = np.arange(len(pairs))[:, None]
    return _labelled(x, labels), fresh


def two_kinds_by_pairs(rng: Generator, signal: float) -> Case:
    x, pairs, fresh = _two_kinds(rng, signal)
    return {"signatures": x, "similar": pairs}, fresh


def queries_and_documents(rng: Generator, signal: float) -> Case:
    """From the training part of the debian set, with 100 to 600 queries among 1,500 documents."""
    queries, items = (
        np.load(Path("data/debian") / f"{part}.npz")["signatures"] for part in ("train", "gallery")
    )
    rows, count = rng.permutation(len(queries))[:1500], int(100 + 500 * signal)
    pairs = np.c_[:1500, :1500]
    train = {"signatures": queries[rows[:count]], "relevant": pairs[:count]}
    fresh = {"signatures": queries[rows[count:]], "relevant": pairs[count:] - [count, 0]}
    return train | {"gallery": items[rows]}, [fresh | {"gallery": items[rows]}]


def patients(rng: Generator, signal: float) -> Case:
    """Four diagnoses. A patient's ten scans resemble each other more than the diagnosis."""
    groups, noise = np.arange(60).repeat(10), _noise(rng, 48, 1)
    centres = 0.4 * signal * rng.normal(size=(4, 48))

    def draw() -> Arguments:
        x = centres[groups % 4] + noise(60)[groups] + 0.8 * rng.normal(size=(len(groups), 48))
        return _labelled(x, groups % 4, groups=groups)

    return _drawn(draw)


def cameras(rng: Generator, signal: float) -> Case:
    """New people, each seen twice by three of six cameras. A camera adds an offset of its own."""
    labels, offsets = np.arange(100).repeat(6), signal * 1.5 * rng.normal(size=(6, 48))

    def draw() -> Arguments:
        groups = rng.permuted(np.tile(np.arange(6), (100, 1)), axis=1)[:, :3].repeat(2)
        looks = rng.normal(size=(300, 48)).repeat(2, 0) + 0.5 * rng.normal(size=(600, 48))
        return _labelled(
            rng.normal(size=(100, 48))[labels] + offsets[groups] + looks, labels, groups=groups
        )

    return _drawn(draw)


def unlabelled(rng: Generator, signal: float) -> Case:
    x, y, fresh = _fashion(rng, signal, 500)
    return _labelled(x, np.where(rng.random(len(y)) < 0.5, -1, y), unlabelled=-1), fresh


def tags(rng: Generator, signal: float) -> Case:
    """One to three of twenty tags, of which some are common."""
    directions, noise = rng.normal(size=(20, 64)), _noise(rng, 64, signal)
    chances = 1 / np.arange(3, 23)

    def draw() -> Arguments:
        hot = rng.multinomial(rng.integers(1, 4, 500), chances / chances.sum()) > 0
        return _labelled(hot @ directions + 2.5 * noise(500), hot)

    return _drawn(draw)


def _real(name: str, holdout: str, rng: Generator, signal: float) -> Case:
    """Up to 3,000 rows of half the classes, of which a share ``1 - signal`` is mislabelled.

    The fresh data is the test part's new classes. If known ones are held out too, those follow.
    """
    (x, y), (test, labels) = load(name, "train"), load(name, "test")
    known = rng.permutation(y.max() + 1) % 2 == 0
    rows = np.sort(rng.permutation(np.flatnonzero(known[y]))[:3000])
    noisy = np.where(rng.random(len(rows)) < signal, y[rows], rng.permutation(y[rows]))
    parts = [~known[labels], known[labels]] if holdout == "both" else [~known[labels]]
    fresh = [_labelled(test[part], labels[part]) for part in parts]
    return _labelled(x[rows], noisy, holdout=holdout), fresh


KINDS: dict[str, Callable[[Generator, float], Case]] = {
    "Exact copies": exact_copies,
    "Near copies": near_copies,
    "Video frames": video_frames,
    "Rows of zeros": zero_rows,
    "Two kinds, by labels": two_kinds_by_labels,
    "Two kinds, by pairs": two_kinds_by_pairs,
    "Queries and documents": queries_and_documents,
    "Patients as groups": patients,
    "Cameras as groups": cameras,
    "Half unlabelled": unlabelled,
    "Tags": tags,
    "Grocery, new classes": partial(_real, "grocery", "classes"),
    "Grocery, known and new": partial(_real, "grocery", "both"),
    "Banking, new classes": partial(_real, "banking", "classes"),
    "Banking, known and new": partial(_real, "banking", "both"),
}

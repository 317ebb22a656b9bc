"""Supervision by class labels."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mxl_torch.data.sampler import ClassBalancedSampler
from mxl_torch.inputs import Array, as_text, check_classes, class_codes, pieces
from mxl_torch.metric.comparisons import Comparisons
from mxl_torch.metric.supervision.interface import (
    FOLDS,
    HELD_OUT,
    Batch,
    Scores,
    Split,
    are_many_and_small,
    fold_count,
)
from mxl_torch.retrieval.formulas import score_keys
from mxl_torch.retrieval.ranking import LEFT_OUT, pack
from mxl_torch.retrieval.relevance import SameClass


@dataclass(frozen=True)
class MatchedBatch:
    """Rows, and a square matrix that says which of them match."""

    rows: Array
    matches: Tensor

    def compare(self, distances: Tensor, most: int | None) -> Comparisons:
        return Comparisons.from_matches(distances, self.matches.to(distances.device), most)


class Classes:
    """Rows with class numbers."""

    complete = True

    def __init__(self, rows: Array, codes: Array) -> None:
        self.rows = rows
        _, self.codes, self.sizes = np.unique(codes, return_inverse=True, return_counts=True)
        self.size, self.groups = len(rows), int((self.sizes > 1).sum())

    @classmethod
    def of_labels(cls, count: int, labels: Any) -> "Classes":
        text = as_text(labels, count)
        check_classes(text)
        return cls(np.arange(count), class_codes(text))

    @property
    def usable(self) -> bool:
        """Whether there is a triplet."""
        return self.groups > 0 and len(self.sizes) > 1

    def checksum(self) -> int:
        return zlib.crc32(self.codes.tobytes())

    def distinct(self, originals: Array) -> "Classes":
        return self._part(np.flatnonzero(originals[self.rows] == self.rows))

    def _shuffled(self, seed: int) -> Array:
        """Positions in random order, class by class, with the classes in random order."""
        rng = np.random.default_rng(seed)
        return np.lexsort((rng.random(self.size), rng.permutation(len(self.sizes))[self.codes]))

    def split(self, holdout: str, seed: int, flexible: bool = False) -> Split:
        if holdout == "classes" and self.groups < 2 * FOLDS:
            raise ValueError(
                f"holding out classes needs {2 * FOLDS} classes of two or more items, "
                f"but there are {self.groups}"
            )
        order = self._shuffled(seed)
        sizes = self.sizes[self.codes[order]]
        parts, used = fold_count(self.size)
        if holdout == "auto":
            small = are_many_and_small(sizes[sizes > 1], self.groups, flexible)
            holdout = "classes" if small else "items"
        starts = np.diff(self.codes[order], prepend=-1) != 0
        if holdout == "classes":
            parts = min(parts, self.groups // 2)
            fold = (
                np.where(sizes > 1, np.cumsum(starts & (sizes > 1)), np.cumsum(sizes == 1)) % parts
            )
        else:
            # Runs of a few items of one class stay together, so that a held-out item has a match.
            place = np.arange(self.size) - np.flatnonzero(starts)[starts.cumsum() - 1]
            fold = np.cumsum(place % np.clip(sizes // FOLDS, 2, 5) == 0) % parts
        split, rng = Split(holdout, [], holdout == "classes"), np.random.default_rng(seed)
        for number in range(used):
            rest = np.sort(order[fold != number])
            held = rng.permutation(order[fold == number])[: 2 * HELD_OUT]
            fillers = rng.permutation(rest)[: len(held) if holdout == "items" else 0]
            if (train := self._part(rest)).usable and self._part(held).usable:
                split.folds.append((train, HeldOutClasses(self, held, fillers)))
        return split

    def _part(self, places: Array) -> "Classes":
        return Classes(self.rows[places], self.codes[places])

    def similar_rows(self, limit: int, seed: int) -> tuple[Array, Array]:
        if self.size <= limit:
            return self.rows, self.codes
        order = self._shuffled(seed)
        runs = np.random.default_rng(seed).random(self.size // 8 + 1) < limit / self.size
        kept = np.sort(order[np.repeat(runs, 8)[: self.size]])
        return self.rows[kept], self.codes[kept]

    def batches(self, size: int, seed: int) -> Callable[[int], Batch]:
        sampler = ClassBalancedSampler(self.codes, size, seed=seed)
        relevance = SameClass(self.codes)

        def batch(number: int) -> Batch:
            places = sampler.batch(number)
            matches = torch.from_numpy(relevance.matches(places, places))
            return MatchedBatch(self.rows[places], matches)

        return batch


class HeldOutClasses:
    """Held-out rows that query each other.

    A metric of low rank loses first hits as the gallery grows, and few rows are held out. So for
    the first hit alone, the gallery is enlarged with ``fillers`` from the training part.
    """

    names = ("recall@1", "map@r")

    def __init__(self, classes: Classes, held: Array, fillers: Array) -> None:
        relevant = SameClass(classes.codes[held]).counts() - 1
        order = np.argsort(relevant == 0, kind="stable")  # queries first, mere distractors last
        places = np.r_[held[order], fillers]
        self.rows, self._relevant, self._held = (
            classes.rows[places],
            relevant[relevant > 0],
            len(held),
        )
        self._classes = None if len(fillers) else classes.codes[places]
        self._same = SameClass(classes.codes).matches(places[: len(self._relevant)], places)

    def distances(self, points: Tensor, limit: int) -> Tensor:
        norms, count = points.square().sum(1), min(limit, len(self._relevant))
        products = torch.addmm(norms, points[:count], points.T, alpha=-2)
        return products.add_(norms[:count, None]).clamp_min_(0)

    def scores(self, distances: Tensor) -> Scores:
        parts = []
        for piece in pieces(len(distances), len(self.rows), 2**19):
            block, relevant = distances[piece].numpy().copy(), self._relevant[piece]
            np.fill_diagonal(block[:, piece], np.inf)
            # The rows are in random order, so the first of several at one distance is a fair pick.
            first = self._same[piece][np.arange(len(block)), block.argmin(1)]
            keys = pack(block[:, : self._held], self._same[piece, : self._held])
            np.fill_diagonal(keys[:, piece], LEFT_OUT)
            _, map_at_r = score_keys(keys, relevant, [], relevant.max()).T
            classes = None if self._classes is None else self._classes[piece][: len(block)]
            parts.append(Scores(first.astype(float), map_at_r, classes))
        return Scores.joined(parts)

    def shuffled(self, distances: Tensor, rng: np.random.Generator) -> Tensor:
        order = np.r_[rng.permutation(len(distances)), len(distances) : len(self.rows)]
        return distances[order[: len(distances)]][:, order]

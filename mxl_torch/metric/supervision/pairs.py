"""Supervision by similar pairs, dissimilar pairs and triplets of rows."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mxl_torch.inputs import Array, to_numpy
from mxl_torch.metric.comparisons import Comparisons
from mxl_torch.metric.supervision.interface import (
    FOLDS,
    Batch,
    Scores,
    Split,
    are_many_and_small,
    fold_count,
)
from mxl_torch.retrieval.relevance import SameClass

# How many dissimilar pairs a similar pair is compared with at a time.
_NEGATIVES = 16


def as_rows(values: Any, width: int, count: int, name: str) -> Array:
    """``(m, width)`` row numbers below ``count``."""
    try:
        rows = to_numpy(values)
    except ValueError as error:
        raise ValueError(f"{name}: every entry must have {width} row numbers") from error
    if rows.ndim != 2 or rows.shape[1] != width or not len(rows) or rows.dtype.kind not in "iu":
        raise ValueError(
            f"{name}: expected integer row numbers of shape (m, {width}), "
            f"found {rows.dtype} of shape {rows.shape}"
        )
    if (outside := ((rows < 0) | (rows >= count)).any(1)).any():
        entry = outside.argmax()
        raise ValueError(
            f"{name}: entry {entry} is {rows[entry].tolist()}, but rows run from 0 to {count - 1}"
        )
    if (repeating := (np.diff(np.sort(rows), axis=1) == 0).any(1)).any():
        entry = repeating.argmax()
        raise ValueError(f"{name}: entry {entry} is {rows[entry].tolist()}, which repeats an item")
    return rows.astype(np.int64)


@dataclass(frozen=True)
class PairedBatch:
    """Rows, and ``(A, 1 + N, 2)`` pairs of places among them: a similar pair, then N others."""

    rows: Array
    pairs: Tensor

    @classmethod
    def of(cls, near: Array, far: Array) -> "PairedBatch":
        rows, places = np.unique(np.concatenate([near[:, None], far], 1), return_inverse=True)
        return cls(rows, torch.from_numpy(places.reshape(len(near), -1, 2)))

    def compare(self, distances: Tensor, most: int | None) -> Comparisons:
        values = distances[self.pairs[..., 0], self.pairs[..., 1]]
        return Comparisons.from_pairs(values[:, 0], values[:, 1:])


class Constraints:
    """Similar pairs that should be nearer than dissimilar ones.

    A row of ``cases`` is a triplet, or a similar pair. A pair is compared with the dissimilar
    pairs of its anchor, as in the paper, topped up with any others. Without ``dissimilar``, it is
    compared with the anchor's distances to random rows. ``families`` has a number for each row,
    and no row is drawn against its own family. Repeated entries count once.
    """

    complete = False

    def __init__(self, cases: Array, dissimilar: Array | None, families: Array) -> None:
        self.cases, self.dissimilar, self.families = cases, dissimilar, families
        self.count, self._related = len(families), SameClass(families)
        self.rows = np.unique(cases if dissimilar is None else np.r_[cases, dissimilar])
        self.size = self.groups = len(cases)
        if dissimilar is not None:
            both = np.r_[dissimilar, dissimilar[:, ::-1]]
            self._by_anchor = both[both[:, 0].argsort(kind="stable")]

    @classmethod
    def of_triplets(cls, count: int, triplets: Any) -> "Constraints":
        cases = np.unique(as_rows(triplets, 3, count, "triplets"), axis=0)
        return cls(cases, None, np.arange(count))

    @classmethod
    def of_pairs(cls, count: int, similar: Any, dissimilar: Any = None) -> "Constraints":
        if count < 3:
            raise ValueError("signatures: learning from pairs needs at least three rows")
        near = np.unique(np.sort(as_rows(similar, 2, count, "similar")), axis=0)
        if dissimilar is None:
            return cls(near, None, _families(near, count))
        far = np.unique(np.sort(as_rows(dissimilar, 2, count, "dissimilar")), axis=0)
        if len(both := near[np.isin(near @ [count, 1], far @ [count, 1])]):
            raise ValueError(f"rows {both[0].tolist()} are given as both similar and dissimilar")
        return cls(near, far, np.arange(count))

    def checksum(self) -> int:
        far = b"" if self.dissimilar is None else self.dissimilar.tobytes()
        return zlib.crc32(self.cases.tobytes() + b"/" + far)

    def draw(self, chosen: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """``(A, 2)`` similar pairs for the chosen cases, and ``(A, N, 2)`` dissimilar ones."""
        cases = self.cases[chosen]
        if cases.shape[1] == 3:
            return cases[:, :2], cases[:, None, ::2]
        cases = rng.permuted(cases, axis=1)
        shape = (len(cases), _NEGATIVES)
        if self.dissimilar is None:
            others = rng.choice(rng.integers(self.count, size=max(len(cases), 256)), shape)
            (one, two), related = cases.T, self._related.matches
            while (clash := related(one, others) | related(two, others)).any():
                others[clash] = rng.integers(self.count, size=clash.sum())
            return cases, np.stack(np.broadcast_arrays(cases[:, :1], others), 2)
        anchors = self._by_anchor[:, 0]
        first = anchors.searchsorted(cases[:, :1])
        own = anchors.searchsorted(cases[:, :1], "right") - first
        slots = np.arange(_NEGATIVES)
        mine = first + (rng.integers(own.clip(1)) + slots) % own.clip(1)
        anyones = rng.choice(rng.integers(len(anchors), size=len(cases)), shape)
        return cases, self._by_anchor[np.where(slots < own, mine, anyones)]

    def split(self, holdout: str, seed: int, flexible: bool = False) -> Split:
        rng, (parts, used) = np.random.default_rng(seed), fold_count(self.size)
        # Triplets that share their similar pair stay on one side, or the held-out score would leak.
        pairs = np.unique(np.sort(self.cases[:, :2]) @ [self.count, 1], return_inverse=True)[1]
        ends, new_groups = (rng.permutation(pairs.max() + 1)[pairs] % parts)[:, None], False
        if flexible:
            ends, new_groups = self._folds_of_rows(holdout, parts, rng)
        far = self.dissimilar
        far_fold = rng.permutation(0 if far is None else len(far)) % parts
        split = Split("triplets" if self.cases.shape[1] == 3 else "pairs", [], new_groups)
        for number in range(used if pairs.max() >= max(2 * FOLDS, parts) else 0):
            sides, held = [far, far], (ends == number).any(1)
            if far is not None and len(far) >= parts:
                sides = [far[far_fold != number], far[far_fold == number]]
            if 0 < held.sum() < self.size:
                train = Constraints(self.cases[~held], sides[0], self.families)
                test = Constraints(self.cases[held], sides[1], self.families)
                split.folds.append((train, HeldOutConstraints(test, rng)))
        return split

    def _folds_of_rows(
        self, holdout: str, parts: int, rng: np.random.Generator
    ) -> tuple[Array, bool]:
        """A fold for both rows of each similar pair, and whether chained rows all share one.

        A form that can learn rows by heart would infer a held-out pair from the other pairs of its
        rows. So a row is held out with all of its pairs.
        """
        near = self.cases[:, :2]
        chains = _chains(near, self.count)
        _, codes = np.unique(chains[near[:, 0]], return_inverse=True)
        sizes, count = np.bincount(chains)[chains[near[:, 0]]], int(codes.max()) + 1
        if holdout == "classes" and count < 2 * FOLDS:
            raise ValueError(
                f"holding out classes needs {2 * FOLDS} sets of rows that no similar pair joins, "
                f"but there are {count}"
            )
        if holdout == "classes" or (holdout == "auto" and are_many_and_small(sizes, count, True)):
            return (rng.permutation(count)[codes] % parts)[:, None], True
        # A pair has two chances to be held out, so each fold gets half as many rows.
        return rng.permutation(self.count)[near] % (2 * parts), False

    def similar_rows(self, limit: int, seed: int) -> tuple[Array, Array]:
        chosen = np.random.default_rng(seed).permutation(self.size)[: limit // 2]
        return self.cases[chosen, :2].ravel(), np.arange(len(chosen)).repeat(2)

    def batches(self, size: int, seed: int) -> Callable[[int], Batch]:
        def batch(number: int) -> Batch:
            rng = np.random.default_rng([seed, number])
            chosen = rng.choice(self.size, min(size, self.size), replace=False)
            return PairedBatch.of(*self.draw(chosen, rng))

        return batch


def _chains(pairs: Array, count: int) -> Array:
    """For each row, the first of the rows that chains of similar pairs join it to."""
    roots = np.arange(count)
    while ((ends := roots[pairs])[:, 0] != ends[:, 1]).any():
        np.minimum.at(roots, ends.max(1), ends.min(1))
        while (roots[roots] != roots).any():
            roots = roots[roots]
    return roots


def _families(pairs: Array, count: int) -> Array:
    """The chains, unless one takes in most rows. Then, as with clicks, it means little."""
    roots = _chains(pairs, count)
    return roots if np.bincount(roots).max() <= 0.6 * count else np.arange(count)


class HeldOutConstraints:
    """Held-out similar pairs, each ranked among dissimilar ones."""

    names = ("ranked_first", "reciprocal_rank")

    def __init__(self, constraints: Constraints, rng: np.random.Generator) -> None:
        drawn = PairedBatch.of(*constraints.draw(rng.permutation(constraints.size), rng))
        self.rows, self._pairs = drawn.rows, drawn.pairs

    def distances(self, points: Tensor, limit: int) -> Tensor:
        columns = self._pairs[:limit].unbind(1)
        return torch.stack(
            [(points[c[:, 0]] - points[c[:, 1]]).square().sum(1) for c in columns], 1
        )

    def scores(self, distances: Tensor) -> Scores:
        near, far = distances[:, :1], distances[:, 1:]
        tied = torch.isclose(far, near, rtol=1e-5, atol=0)
        ahead, ties = ((far < near) & ~tied).sum(1).numpy(), tied.sum(1).numpy()
        harmonic = np.r_[0, np.cumsum(1 / np.arange(1, distances.shape[1] + 1))]
        reciprocal = harmonic[ahead + ties + 1] - harmonic[ahead]
        return Scores((ahead == 0) / (ties + 1), reciprocal / (ties + 1))

    def shuffled(self, distances: Tensor, rng: np.random.Generator) -> Tensor:
        return torch.from_numpy(rng.permuted(distances.numpy(), axis=1))

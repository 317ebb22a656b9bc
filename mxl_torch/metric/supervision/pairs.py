"""Supervision by similar pairs, dissimilar pairs and triplets of rows."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mxl_torch._inputs.arrays import Array, to_numpy
from mxl_torch.metric.contrasts import Contrasts
from mxl_torch.metric.geometry import Points
from mxl_torch.metric.supervision.families import (
    chain_marks,
    chain_memberships,
    families,
    sampled_pairs,
)
from mxl_torch.metric.supervision.gallery.columns import oriented, sides_of
from mxl_torch.metric.supervision.gallery.matches import Matches
from mxl_torch.metric.supervision.gallery.mining import is_findable
from mxl_torch.metric.supervision.interface import Batch, Split
from mxl_torch.metric.supervision.splits.by_pairs import row_folds
from mxl_torch.metric.supervision.splits.held_out import HeldOut, Ranking
from mxl_torch.metric.supervision.splits.sizes import FOLDS, fold_count
from mxl_torch.retrieval.scoring.relevance import Listed, SameClass

# How many dissimilar pairs a similar pair is compared with at a time.
_NEGATIVES = 16
_SCORES = ("ranked_first", "reciprocal_rank")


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

    def contrasts(self, distances: Tensor, most: int | None) -> Contrasts:
        values = distances[self.pairs[..., 0], self.pairs[..., 1]]
        return Contrasts.from_pairs(values[:, 0], values[:, 1:])


@dataclass(eq=False)
class Constraints:
    """Similar pairs that should be nearer than dissimilar ones.

    A row of ``cases`` is a triplet, or a similar pair. A pair is compared with the dissimilar
    pairs of its anchor, as in the paper, topped up with any others. Without ``dissimilar``, it is
    compared with the anchor's distances to random rows, of the ``pool`` if there is one.
    ``families`` has a number for each row, and no row is drawn against its own family. Repeated
    entries count once. ``directed`` has the similar pairs with their columns as they were given.
    """

    cases: Array
    dissimilar: Array | None
    families: Array
    directed: Array
    groups: Array | None = None
    pool: Array | None = None
    complete = searching = False

    def __post_init__(self) -> None:
        if self.dissimilar is not None and not len(self.dissimilar):
            self.dissimilar = None
        cases, far = self.cases, self.dissimilar
        self.count, self._related = len(self.families), SameClass(self.families)
        self.scope = np.arange(self.count) if self.pool is None else self.pool
        self.rows = np.unique(cases if far is None else np.r_[cases, far])
        self.size = self.sets = len(cases)
        if far is not None:
            both = np.r_[far, far[:, ::-1]]
            self._by_anchor = both[both[:, 0].argsort(kind="stable")]

    @classmethod
    def of_triplets(cls, count: int, groups: Array | None, triplets: Any) -> "Constraints":
        cases = np.unique(as_rows(triplets, 3, count, "triplets"), axis=0)
        return cls(cases, None, np.arange(count), cases[:, :2], groups)

    @classmethod
    def of_pairs(
        cls, count: int, groups: Array | None, similar: Any, dissimilar: Any = None
    ) -> "Constraints":
        if count < 3:
            raise ValueError("signatures: learning from pairs needs at least three rows")
        directed = as_rows(similar, 2, count, "similar")
        near = np.unique(np.sort(directed), axis=0)
        if dissimilar is None:
            return cls(near, None, families(near, count), directed, groups)
        far = np.unique(np.sort(as_rows(dissimilar, 2, count, "dissimilar")), axis=0)
        if len(both := near[np.isin(near @ [count, 1], far @ [count, 1])]):
            raise ValueError(f"rows {both[0].tolist()} are given as both similar and dissimilar")
        return cls(near, far, np.arange(count), directed, groups)

    @property
    def _kind(self) -> str:
        return "triplets" if self.cases.shape[1] == 3 else "pairs"

    @property
    def _has_negatives(self) -> bool:
        return self._kind == "triplets" or self.dissimilar is not None

    @property
    def usable(self) -> bool:
        return self.size > 0 and len(np.unique(self.families[self.scope])) > 2 - self._has_negatives

    @property
    def pools(self) -> tuple[Array, Array]:
        return self.rows, self.rows

    def may_match(self, left: Array, right: Array) -> Array:
        near = self.cases[:, :2]
        listed = Listed(self.count, self.count, np.r_[near, near[:, ::-1]]).matches(left, right)
        return listed | SameClass(families(near, self.count)).matches(left, right)

    def facts(self, count: int) -> dict[str, int]:
        return {}

    def checksum(self) -> int:
        far = b"" if self.dissimilar is None else self.dissimilar.tobytes()
        groups = b"" if self.groups is None else self.groups.tobytes()
        return zlib.crc32(self.cases.tobytes() + b"/" + far + groups)

    def marks(self, sets: Array) -> Array:
        marks = chain_marks(self.cases[:, :2], sets)
        # Rows that the user tells apart are no copies, however near they are.
        far = self.cases[:, ::2] if self._kind == "triplets" else self.dissimilar
        if far is not None:
            apart = far[sets[far[:, 0]] == sets[far[:, 1]]].ravel()
            marks[apart] = -1 - apart
        return marks

    def as_search(self, points: Points, seed: int) -> Matches | None:
        """Pairs are taken for a search, in which each column's rows look for the other's.

        The exception is pairs of one kind that no search would find. They are samples from large
        classes, whose other members a gallery would count as misses.
        """
        pairs, kinds = oriented(self.directed, points, seed, symmetric=self._kind == "pairs")
        matches = Matches(
            self.count,
            pairs,
            np.ones(len(pairs)),
            sides_of(pairs, self.scope, points),
            self.groups,
            kind=self._kind,
            names=_SCORES,
            both_ways=self._kind == "pairs",
            teacher=self if self._has_negatives else None,
        )
        if not matches.usable or matches.sets < 2 * FOLDS:
            return None
        return matches if kinds or is_findable(matches.directions[0], points, seed) else None

    def draw(self, chosen: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """``(A, 2)`` similar pairs for the chosen cases, and ``(A, N, 2)`` dissimilar ones."""
        cases = self.cases[chosen]
        if cases.shape[1] == 3:
            return cases[:, :2], cases[:, None, ::2]
        cases = rng.permuted(cases, axis=1)
        shape = (len(cases), _NEGATIVES)
        if self.dissimilar is None:
            pool = self.scope
            others = rng.choice(pool[rng.integers(len(pool), size=max(len(cases), 256))], shape)
            (one, two), related = cases.T, self._related.matches
            while (clash := related(one, others) | related(two, others)).any():
                others[clash] = pool[rng.integers(len(pool), size=clash.sum())]
            return cases, np.stack(np.broadcast_arrays(cases[:, :1], others), 2)
        anchors = self._by_anchor[:, 0]
        first = anchors.searchsorted(cases[:, :1])
        listed = anchors.searchsorted(cases[:, :1], "right") - first
        slots = np.arange(_NEGATIVES)
        mine = first + (rng.integers(listed.clip(1)) + slots) % listed.clip(1)
        anyones = rng.choice(rng.integers(len(anchors), size=len(cases)), shape)
        return cases, self._by_anchor[np.where(slots < listed, mine, anyones)]

    def distinct(self, originals: Array) -> "Constraints":
        def merged(rows: Array, ordered: bool) -> Array:
            rows = originals[rows] if ordered else np.sort(originals[rows])
            kept = (np.diff(np.sort(rows)) != 0).all(1) & (rows >= 0).all(1)
            return np.unique(rows[kept], axis=0)

        cases = merged(self.cases, self._kind == "triplets")
        far = None if self.dissimilar is None else merged(self.dissimilar, False)
        related = self.families if self._has_negatives else families(cases, self.count)
        pool = np.setdiff1d(originals[self.scope], -1)
        return Constraints(cases, far, related, merged(self.directed, True), self.groups, pool)

    def _with(self, cases: Array, far: Array | None, pool: Array | None = None) -> "Constraints":
        return replace(self, cases=cases, dissimilar=far, pool=self.pool if pool is None else pool)

    def without(self, out: Array) -> "Constraints":
        """What does not say of any marked row that it is similar or dissimilar to another."""
        far = self.dissimilar
        far = None if far is None else far[~out[far].any(1)]
        return self._with(self.cases[~out[self.cases[:, :2]].any(1)], far)

    def split(self, holdout: str, seed: int, flexible: bool = False) -> Split:
        pairs = np.unique(np.sort(self.cases[:, :2]) @ [self.count, 1], return_inverse=True)[1]
        parts, used = fold_count(max(1, self.size))
        split, rng = Split(self._kind, [], False), np.random.default_rng(seed)
        if pairs.max(initial=0) < max(2 * FOLDS, parts):
            return split
        if flexible or holdout == "classes" or self.groups is not None:
            dealt = row_folds(self.cases[:, :2], self.count, self.groups, holdout, parts, rng)
            found = (self._split_rows(dealt.folds == n, dealt.whole_chains) for n in range(used))
            sides = [both for both in found if both]
            facts = {} if self.groups is None else {"whole_groups": dealt.whole_groups}
            split = Split(self._kind, [], dealt.whole_chains, facts, "rows")
        else:
            sides = self._split_pairs(pairs, parts, used, rng)
        split.folds.extend((train, held._held_out(rng)) for train, held in sides)
        return split

    def split_both(self, seed: int, asked: bool) -> None:
        return None

    def _split_pairs(
        self, pairs: Array, parts: int, used: int, rng: np.random.Generator
    ) -> list["_Sides"]:
        """Folds of random pairs. Triplets that share their similar pair stay on one side."""
        far = self.dissimilar
        fold = rng.permutation(pairs.max() + 1)[pairs] % parts
        far_fold = rng.permutation(0 if far is None else len(far)) % parts

        def side(number: int, held: bool) -> Constraints:
            kept = far if far is None or len(far) < parts else far[(far_fold == number) == held]
            return self._with(self.cases[(fold == number) == held], kept)

        return [(side(number, False), side(number, True)) for number in range(used)]

    def _split_rows(self, out: Array, whole_chains: bool) -> "_Sides | None":
        """The fold that holds out the marked rows with all their pairs, if it has enough of them.

        A form that can learn rows by heart would otherwise infer a held-out pair from the other
        pairs of its rows. It also tells rows that it has seen from new ones, so a held-out pair's
        rivals must be as new to it as the pair is.
        """
        held = out[self.cases[:, :2]].any(1)
        train, far = self.without(out), self.dissimilar
        fair = np.ones(self.count, bool)
        if whole_chains:
            fair[train.cases[:, :2]] = False
        if self.cases.shape[1] == 3:
            held = out[self.cases[:, 0]] & fair[self.cases[:, 2]]
        if far is not None:
            far = far[out[far].any(1) & fair[far].all(1)]
        pool = np.unique(self.cases[held])
        if not train.size or len(np.unique(self.families[pool])) < 3:
            return None
        return train, self._with(self.cases[held], far, pool)

    def _held_out(self, rng: np.random.Generator) -> HeldOut:
        """Each similar pair is ranked among dissimilar ones."""
        near, far = self.draw(rng.permutation(self.size), rng)
        pairs = np.concatenate([near[:, None], far], 1)
        count, width = pairs.shape[:2]
        order = np.random.default_rng(0).random((count, width)).argsort(1)
        pairs = np.take_along_axis(pairs, order[..., None], 1)
        listed, none = Listed(count, width, np.argwhere(order == 0)), np.zeros(order.shape, bool)
        ranking = Ranking(pairs[..., 0], pairs[..., 1], listed, none, [(width, width)])
        paired = np.unique(self.cases[:, :2])
        return HeldOut([ranking], _SCORES, self.families.take, (paired, paired))

    def similar_rows(self, limit: int, seed: int) -> tuple[Array, Array]:
        return sampled_pairs(self.cases[:, :2], limit, seed)

    def memberships(self, limit: int, seed: int) -> tuple[Array, Array]:
        return chain_memberships(self.cases[:, :2], self.count, limit, seed)

    def batches(self, size: int, seed: int, points: Points) -> Callable[[int], Batch]:
        def batch(number: int) -> Batch:
            rng = np.random.default_rng([seed, number])
            chosen = rng.choice(self.size, min(size, self.size), replace=False)
            return PairedBatch.of(*self.draw(chosen, rng))

        return batch


_Sides = tuple[Constraints, Constraints]

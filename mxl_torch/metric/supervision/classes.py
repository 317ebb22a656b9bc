"""Supervision by class labels."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import Self

import numpy as np
import torch
from torch import Tensor

from mxl_torch._inputs.arrays import Array, pieces
from mxl_torch.data.sampler import ClassBalancedSampler
from mxl_torch.metric.contrasts import Contrasts
from mxl_torch.metric.supervision.gallery.matches import Matches
from mxl_torch.metric.supervision.gallery.two_kinds import two_kinds
from mxl_torch.metric.supervision.interface import (
    HELD_OUT,
    Batch,
    Points,
    Scores,
    Split,
    Supervision,
)
from mxl_torch.metric.supervision.splits import folding
from mxl_torch.retrieval.scoring.answer_key import AnswerKey
from mxl_torch.retrieval.scoring.formulas import score_keys
from mxl_torch.retrieval.scoring.ranking import LEFT_OUT, pack
from mxl_torch.retrieval.scoring.relevance import Lists, Relevance, SameClass


@dataclass(frozen=True)
class MatchedBatch:
    """Rows, a square matrix that says which of them match, and perhaps each row's group."""

    rows: Array
    matches: Tensor
    groups: Tensor | None = None

    def contrasts(self, distances: Tensor, most: int | None) -> Contrasts:
        matches = self.matches.to(distances.device)
        if self.groups is None:
            return Contrasts.from_matches(distances, matches, most)
        counted = (self.groups[:, None] != self.groups).fill_diagonal_(True).to(matches.device)
        compared = Contrasts.from_matches(distances, matches & counted, most)
        return replace(compared, is_negative=~matches)


class Classes:
    """Rows with class numbers, and perhaps group numbers. A place is a position among the rows."""

    complete, searching = True, False

    def __init__(self, rows: Array, codes: Array, groups: Array | None = None) -> None:
        self.rows = self.scope = rows
        self.codes, self.groups = np.unique(codes, return_inverse=True)[1], groups
        self._sizes = folding.class_sizes(self.codes, groups if len(rows) else None)
        self.size, self.sets = len(rows), int((self._sizes > 1).sum())

    @cached_property
    def relevance(self) -> Relevance:
        """Which places match."""
        return SameClass(self.codes)

    @property
    def usable(self) -> bool:
        return self.sets > 0 and len(self._sizes) > 1

    @property
    def pools(self) -> tuple[Array, Array]:
        return self.rows, self.rows

    def may_match(self, left: Array, right: Array) -> Array:
        return self.relevance.matches(self.rows.searchsorted(left), self.rows.searchsorted(right))

    def facts(self) -> dict[str, int]:
        return {"classes": len(self._sizes), "rows": self.size}

    def checksum(self) -> int:
        # Saved checkpoints have a sum of the codes alone where every row has a label.
        data = [self.codes, self.rows if self.rows[-1] >= self.size else None, self.groups]
        return zlib.crc32(b"".join(array.tobytes() for array in data if array is not None))

    def marks(self, sets: Array) -> Array:
        marks = -1 - np.arange(len(sets))
        marks[self.rows] = self.codes
        return marks

    def distinct(self, originals: Array) -> Self:
        return self.part(np.flatnonzero(originals[self.rows] == self.rows))

    def part(self, places: Array) -> Self:
        """The supervision of some of the rows."""
        groups = None if self.groups is None else self.groups[places]
        return type(self)(self.rows[places], self.codes[places], groups)

    def as_search(self, points: Points, seed: int) -> Matches | None:
        """Where each small class joins rows of two kinds, one kind will search the other."""
        if folding.kind_of_holdout(self.codes, None, "auto", False) != "classes":
            return None
        if (kind := two_kinds(points, self.rows, self.codes, seed)) is None:
            return None
        second = kind(self.rows) > 0
        left, right = np.flatnonzero(~second), np.flatnonzero(second)
        places, found = Lists(len(self._sizes), self.codes[right], right).of(self.codes[left])
        pairs, count, groups = np.c_[left[places], found], int(self.rows[-1]) + 1, None
        if self.groups is not None:
            pairs = pairs[self.groups[pairs[:, 0]] != self.groups[pairs[:, 1]]]
            groups = self.groups.max() + 1 + np.arange(count)
            groups[self.rows] = self.groups
        sides = self.rows[left], self.rows[right]
        if 2 * len(pairs) < self.sets:
            return None
        classes = len(self._sizes) + np.arange(count)
        classes[self.rows] = self.codes
        return Matches.of_labels(classes, self.rows[pairs], sides, groups)

    def split(self, holdout: str, seed: int, flexible: bool = False) -> Split:
        return self._split(self.codes, holdout, seed, flexible)

    def _split(self, codes: Array, holdout: str, seed: int, flexible: bool) -> Split:
        kind = folding.kind_of_holdout(codes, self.groups, holdout, flexible)
        rng = np.random.default_rng(seed)

        def fold(rest: Array, held: Array) -> tuple[Supervision, "HeldOutClasses"] | None:
            held = rng.permutation(held)[: 2 * HELD_OUT]
            fillers = rng.permutation(rest)[: len(held) if kind == "items" else 0]
            if (train := self.part(rest)).usable and self.part(held).usable:
                return train, HeldOutClasses(self, held, fillers, way.draws)
            return None

        for way in folding.foldings(codes, self.groups, kind, seed):
            found = filter(None, (fold(*sides) for sides in way.sides))
            split = Split(kind, list(islice(found, way.used)), kind == "classes")
            if split.folds:
                break
        if self.groups is not None:
            split.facts["whole_groups"] = way.whole_groups
        return split

    def similar_rows(self, limit: int, seed: int) -> tuple[Array, Array]:
        if self.size <= limit:
            return self.rows, self.codes
        order = folding.shuffled(self.codes, seed)
        runs = np.random.default_rng(seed).random(self.size // 8 + 1) < limit / self.size
        kept = np.sort(order[np.repeat(runs, 8)[: self.size]])
        return self.rows[kept], self.codes[kept]

    def batches(self, size: int, seed: int, points: Points) -> Callable[[int], Batch]:
        sampler = ClassBalancedSampler(self.codes, size, seed=seed)
        return lambda number: self._batch(sampler.batch(number))

    def _batch(self, places: Array) -> Batch:
        matches = torch.from_numpy(self.relevance.matches(places, places))
        groups = None if self.groups is None else torch.from_numpy(self.groups[places])
        return MatchedBatch(self.rows[places], matches, groups)


class HeldOutClasses:
    """Held-out rows that query each other.

    A metric of low rank loses first hits as the gallery grows, and few rows are held out. So for
    the first hit alone, the gallery is enlarged with ``fillers`` from the training part.
    """

    names = ("recall@1", "map@r")

    def __init__(self, classes: Classes, held: Array, fillers: Array, draws: Array | None) -> None:
        own = classes.part(held)
        relevant = AnswerKey.among_themselves(own.relevance, own.groups).counts(
            np.arange(len(held))
        )
        order = np.argsort(relevant == 0, kind="stable")  # queries first, mere distractors last
        places = np.r_[held[order], fillers]
        self.rows, self._held = classes.rows[places], len(held)
        self.units = self.rows if draws is None else draws[places]
        self.pools = (own.rows, own.rows)
        self._relevant, own = relevant[relevant > 0], classes.part(places)
        queries = np.arange(len(self._relevant))
        self._draws = None if draws is None else draws[places[queries]]
        self._same = own.relevance.matches(queries)
        left_out = np.zeros_like(self._same)
        AnswerKey.among_themselves(own.relevance, own.groups).leave_out(
            left_out, True, queries, None
        )
        self._own, self._left_out = own, left_out

    def distances(self, points: Tensor, limit: int) -> Tensor:
        norms, count = points.square().sum(1), min(limit, len(self._relevant))
        products = torch.addmm(norms, points[:count], points.T, alpha=-2)
        return products.add_(norms[:count, None]).clamp_min_(0)

    def scores(self, distances: Tensor) -> Scores:
        parts = []
        for piece in pieces(len(distances), len(self.rows), 2**19):
            block, relevant = distances[piece].numpy().copy(), self._relevant[piece]
            np.copyto(block, np.inf, where=self._left_out[piece])
            # The rows are in random order, so the first of several at one distance is a fair pick.
            first = self._same[piece][np.arange(len(block)), block.argmin(1)]
            keys = pack(block[:, : self._held], self._same[piece, : self._held])
            np.copyto(keys, LEFT_OUT, where=self._left_out[piece, : self._held])
            _, map_at_r = score_keys(keys, relevant, [], relevant.max()).T
            draws = None if self._draws is None else self._draws[piece]
            parts.append(Scores(first.astype(float), map_at_r, draws))
        return Scores.joined(parts)

    def chance(self, distances: Tensor, rng: np.random.Generator) -> Array:
        count, held = len(distances), self._held
        if self._own.groups is None:
            order = np.r_[rng.permutation(count), count : len(self.rows)]
            return self.scores(distances[order[:count]][:, order]).ranking
        # A group's rows of one class resemble each other, so they take another label together.
        cells = np.c_[self._own.codes, self._own.groups][:held]
        _, first, cells = np.unique(cells, axis=0, return_index=True, return_inverse=True)
        donors, left_out = rng.permutation(first)[cells], self._left_out[:, :held]
        hits = self._own.relevance.matches(donors[:count], donors) & ~left_out
        keys, relevant = pack(distances[:, :held].numpy(), hits), hits.sum(1)
        keys[left_out], asking = LEFT_OUT, relevant > 0
        if not asking.any():
            return np.zeros(1)
        return score_keys(keys[asking], relevant[asking], [], relevant.max())[:, 1]

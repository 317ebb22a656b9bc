"""Supervision by class labels or tags, to which marked pairs may add."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor

from mxl_torch._inputs.arrays import Array, class_codes
from mxl_torch._inputs.labels import Labels
from mxl_torch._inputs.sampling import evenly, shuffled
from mxl_torch._maps.geometry import Points
from mxl_torch.data.sampler import ClassBalancedSampler
from mxl_torch.metric.contrasts import Contrasts
from mxl_torch.metric.supervision.families import families, summed_values
from mxl_torch.metric.supervision.interface import Batch
from mxl_torch.metric.supervision.marks import Marks, linking
from mxl_torch.metric.supervision.two_kinds import kinds_in_classes
from mxl_torch.retrieval.duplicates.chains import chains, ties
from mxl_torch.retrieval.scoring.relevance import Listed, Lists, SharedTag

_SAMPLED_RUN = 8  # rows of one class that a sample takes together, so that they keep a match
_TAG_RUN = 4  # rows of one tag that a batch takes together
_MARKED_SHARE = 0.25  # the most rows that marked pairs add to a batch, as a share of it


@dataclass(frozen=True)
class MatchedBatch:
    """Rows, and square matrices that say which of them are hits and misses for which."""

    rows: Array
    hits: Tensor
    misses: Tensor

    def contrasts(self, distances: Tensor, most: int | None) -> Contrasts:
        matches = self.hits.to(distances.device, copy=True).fill_diagonal_(True)
        compared = Contrasts.from_matches(distances, matches, most)
        return replace(compared, is_negative=self.misses.to(distances.device))


@dataclass(eq=False)
class Classes:
    """Rows that search each other, and match if they share a label or are marked as similar.

    ``codes`` has each signature's class, or -1. With ``tags``, it has a random one of the row's,
    for where a single class is needed. See `Supervision` for the rest.
    """

    rows: Array
    codes: Array
    groups: Array | None = None
    tags: Lists | None = None
    marks: Marks | None = None
    kinds: Array | None = None
    kind: str = "labels"
    scores: tuple[str, str] = ("recall@1", "map@r")

    @classmethod
    def of(cls, labels: Labels, groups: Array | None, marks: Marks | None) -> "Classes":
        owners, names = labels.rows, class_codes(labels.names)
        if marks:
            owners, names = _with_marked_rows(owners, names, marks, labels.count)
        codes = np.full(labels.count, -1)
        if not labels.tagged:
            codes[owners] = names
            return cls(np.flatnonzero(codes >= 0), codes, groups, None, marks)
        tags = Lists(labels.count, owners, names)
        rows = np.flatnonzero(tags.sizes)
        codes[rows] = tags.values[
            tags.starts[rows] + np.random.default_rng(0).integers(tags.sizes[rows])
        ]
        return cls(rows, codes, groups, tags, marks)

    def _labels(self, rows: Array) -> tuple[Array, Array]:
        """Every label of some rows: the row that has it, and its number."""
        if not self.tags:
            return rows, self.codes[rows]
        places, labels = self.tags.of(rows)
        return rows[places], labels

    @cached_property
    def queries(self) -> Array:
        owners, labels = self._labels(self.rows)
        counted = labels
        if self.groups is not None:
            base = self.groups.max() + 1
            counted = np.unique(labels * base + self.groups[owners]) // base
        asking = np.zeros(len(self.codes), bool)
        asking[owners[np.bincount(counted)[labels] > 1]] = True
        return np.flatnonzero(asking)

    @property
    def items(self) -> Array:
        return self.rows

    @cached_property
    def classes(self) -> Array:
        if not self.tags:
            return self.codes
        roots = families(ties(self.tags.values, self.tags.rows), len(self.codes))
        return np.zeros_like(self.codes) if roots is None else roots

    @property
    def usable(self) -> bool:
        labels = self._labels(self.rows)[1]
        return len(self.queries) > 0 and bool(np.bincount(labels).max() < len(self.rows))

    @cached_property
    def _marked_pairs(self) -> tuple[Listed, Listed] | None:
        if not self.marks:
            return None
        count = len(self.codes)
        return linking(self.marks.similar, count), linking(self.marks.dissimilar, count)

    def marked(self, queries: Array, items: Array) -> tuple[Array, Array]:
        if self.tags:
            hits = SharedTag(self.tags, self.tags).matches(queries, items)
        else:
            hits = np.equal.outer(self.codes[queries], self.codes[items])
        misses = ~hits
        if self.groups is not None:
            hits &= np.not_equal.outer(self.groups[queries], self.groups[items])
        if self.kinds is not None:
            across = np.not_equal.outer(self.kinds[queries], self.kinds[items])
            hits, misses = hits & across, misses & across
        if self._marked_pairs:
            similar, dissimilar = (pairs.matches(queries, items) for pairs in self._marked_pairs)
            hits, misses = (hits & ~dissimilar) | similar, (misses | dissimilar) & ~similar
        return hits & np.not_equal.outer(queries, items), misses

    def without(self, out: Array) -> Self:
        return replace(self, rows=self.rows[~out[self.rows]])

    def sample(self, limit: int, seed: int) -> Self:
        if (count := len(self.rows)) <= limit:
            return self
        runs = np.random.default_rng(seed).random(count // _SAMPLED_RUN + 1) < limit / count
        kept = shuffled(self.codes[self.rows], seed)[runs.repeat(_SAMPLED_RUN)[:count]]
        return replace(self, rows=self.rows[np.sort(kept)])

    def distinct(self, originals: Array) -> Self:
        marks = self.marks and self.marks.renamed(originals)
        return replace(self, rows=self.rows[originals[self.rows] == self.rows], marks=marks)

    def treatments(self, sets: Array) -> Array:
        found = -1 - np.arange(len(sets))
        every = summed_values(self.tags.rows, self.tags.values, len(sets)) if self.tags else None
        found[self.rows] = (self.codes if every is None else every)[self.rows]
        return told_apart(found, self.marks, sets)

    def with_kinds(self, points: Points, seed: int) -> Self:
        if self.tags or not (kind := kinds_in_classes(points, *self._labels(self.rows), seed)):
            return self
        kinds = np.zeros(len(self.codes), np.int8)
        kinds[self.rows] = kind(self.rows) > 0
        return replace(self, kinds=kinds)

    def similar_rows(self, limit: int, seed: int) -> tuple[Array, Array]:
        rows = self.sample(limit, seed).rows
        return rows, self.codes[rows]

    def memberships(self, limit: int, seed: int) -> tuple[Array, Array]:
        return self._labels(self.rows[evenly(self.codes[self.rows], limit, seed)])

    def batches(self, size: int, seed: int, points: Points) -> Callable[[int], Batch]:
        draw = self._by_tag(size, seed) if self.tags else self._by_class(size, seed)
        pairs = np.zeros((0, 2), np.int64)
        if self.marks:
            pairs = np.r_[self.marks.similar, self.marks.dissimilar]
            pairs = pairs[np.isin(pairs, self.rows).all(1)]
        count = min(len(pairs), max(1, int(_MARKED_SHARE * size / 2)))

        def batch(number: int) -> Batch:
            # The rows of a pair stay neighbours, since an anchor takes the matches that follow it.
            marked = np.random.default_rng([seed, number]).choice(pairs, count, replace=False)
            rows = np.r_[marked.ravel(), draw(number)]
            rows = rows[np.sort(np.unique(rows, return_index=True)[1])]
            return MatchedBatch(rows, *map(torch.from_numpy, self.marked(rows, rows)))

        return batch

    def _by_class(self, size: int, seed: int) -> Callable[[int], Array]:
        sampler = ClassBalancedSampler(self.codes[self.rows], size, seed=seed)
        return lambda number: self.rows[sampler.batch(number)]

    def _by_tag(self, size: int, seed: int) -> Callable[[int], Array]:
        """Short runs of rows that share a tag, which is drawn as often as queries have it."""
        owners, tags = self._labels(self.rows)
        members = Lists(tags.max() + 1, tags, owners)
        weights = np.bincount(tags, 1 / np.bincount(owners)[owners]) * (members.sizes > 1)

        def draw(number: int) -> Array:
            rng = np.random.default_rng([seed, number])
            chosen = rng.choice(len(weights), (size // _TAG_RUN, 1), p=weights / weights.sum())
            offsets = rng.integers(members.sizes[chosen], size=(len(chosen), _TAG_RUN))
            return rng.permutation(members.values[members.starts[chosen] + offsets].ravel())

        return draw


def told_apart(treatments: Array, marks: Marks | None, sets: Array) -> Array:
    """Rows that are marked as dissimilar are no copies, however near they are."""
    if marks:
        far = marks.dissimilar
        apart = far[sets[far[:, 0]] == sets[far[:, 1]]].ravel()
        treatments[apart] = -1 - apart
    return treatments


def _with_marked_rows(
    owners: Array, labels: Array, marks: Marks, count: int
) -> tuple[Array, Array]:
    """A marked row without a label takes one from those that it is chained to, or a new one."""
    roots = chains(marks.similar, count)
    by_chain = labels.max() + 1 + np.arange(count)
    by_chain[roots[owners]] = labels
    added = np.setdiff1d(np.r_[marks.similar, marks.dissimilar], owners)
    return np.r_[owners, added], np.r_[labels, by_chain[roots[added]]]

"""Supervision by a list of matches: queries with a gallery, similar pairs, or triplets."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from mxl_torch._inputs.arrays import Array
from mxl_torch._inputs.labels import group_codes
from mxl_torch._inputs.sampling import evenly
from mxl_torch._maps.geometry import Points
from mxl_torch.metric.supervision import mining
from mxl_torch.metric.supervision.classes import told_apart
from mxl_torch.metric.supervision.families import families, summed_values
from mxl_torch.metric.supervision.interface import Batch
from mxl_torch.metric.supervision.marks import Marks, both_ways, linking
from mxl_torch.metric.supervision.two_kinds import two_kinds
from mxl_torch.retrieval.duplicates.chains import chains
from mxl_torch.retrieval.scoring.answer_key import AnswerKey, distinct_pairs
from mxl_torch.retrieval.scoring.relevance import Listed, SameClass
from mxl_torch.retrieval.scoring.search import Search

_SPARE_ITEMS = 20_000  # of those that no query matches, enough to train against and to rank
_MOST_PAIRS = 500_000  # where labels make more matches, each query learns from a sample of its own
# ``(q, k)`` booleans for some queries and items
_Relation = Callable[[Array, Array], Array]


@dataclass(eq=False)
class Pairs:
    """Pairs of a query and an item that it should find, among ``count`` signatures.

    Attributes:
        pairs: ``(m, 2)`` rows, in order and without repeats.
        grades: ``(m,)``, above 0.
        marks: Any pairs or triplets that the caller gave. With negatives, they make the batches.
        neutral: Which items are no misses for a query, although no pair links them.
        related: Those, and the rows that pairs or chains of them link. It outlasts a hold-out.

    See `Supervision` for the rest.
    """

    count: int
    pairs: Array
    grades: Array
    items: Array
    groups: Array | None
    kind: str
    scores: tuple[str, str]
    kinds: Array | None = None
    marks: Marks | None = None
    neutral: tuple[_Relation, ...] = ()
    related: tuple[_Relation, ...] = ()

    def __post_init__(self) -> None:
        self.rows = np.unique(self.pairs)
        if not self.related:
            self.related = linking(self.pairs, self.count).matches, *self.neutral
            # That two items answer one query says little. That rows are alike carries over.
            if self.marks and (roots := families(self.pairs, self.count)) is not None:
                self.related += (SameClass(roots).matches,)

    @classmethod
    def of_search(cls, search: Search) -> "Pairs":
        """For queries whose rows the gallery's items follow."""
        answer_key, first, size = search.answer_key, len(search.queries), len(search.items)
        asking, groups = answer_key.answerable(), search.queries.groups
        if answer_key.counts(asking).min() == size:
            raise ValueError("every item matches every query, so none can be told apart")
        pairs, grades = answer_key.hits(asking, size, max(_MOST_PAIRS // len(asking), 8))
        pairs[:, 1] += first
        if groups is not None:
            groups = group_codes(np.r_[groups, np.full(size, "")])
        items = _with_spares(pairs[:, 1], first + np.arange(size), _SPARE_ITEMS)
        scores, neutral = ("recall@1", answer_key.headline), partial(_keyed, answer_key, first)
        return cls(
            first + size, pairs, grades, items, groups, "queries", scores, neutral=(neutral,)
        )

    @classmethod
    def of_marks(cls, count: int, groups: Array | None, marks: Marks) -> "Pairs":
        """An anchor searches for its positive, and each row of a similar pair for the other."""
        if not len(marks.similar):
            raise ValueError("dissimilar pairs need similar ones or labels beside them")
        if count < 3:
            raise ValueError("signatures: learning from pairs needs at least three rows")
        near, kind, kinds = marks.similar, "triplets" if marks.are_triplets else "pairs", None
        pairs = np.unique(near, axis=0) if marks.are_triplets else both_ways(near)
        if not np.isin(near[:, 0], near[:, 1]).any():  # as when the first column has the queries
            kinds = (~np.isin(np.arange(count), near[:, 0])).astype(np.int8)
        items = _with_spares(np.r_[near, marks.dissimilar], np.arange(count), _SPARE_ITEMS)
        scores = "ranked_first", "reciprocal_rank"
        return cls(count, pairs, np.ones(len(pairs)), items, groups, kind, scores, kinds, marks)

    @cached_property
    def queries(self) -> Array:
        return np.unique(self.pairs[:, 0])

    @cached_property
    def classes(self) -> Array:
        roots = families(self.pairs, self.count)
        return np.zeros(self.count, np.int64) if roots is None else roots

    @property
    def usable(self) -> bool:
        return len(self.pairs) > 0 and len(self.items) > 1

    @cached_property
    def _listed(self) -> Listed:
        return Listed(self.count, self.count, self.pairs, self.grades)

    def marked(self, queries: Array, items: Array) -> tuple[Array, Array]:
        places, found, values = self._listed.graded(queries)
        order = items.argsort()
        columns = order[items.searchsorted(found, sorter=order).clip(max=len(items) - 1)]
        grades, shown = np.zeros((len(queries), len(items)), np.float32), items[columns] == found
        grades[places[shown], columns[shown]] = values[shown]
        sides = (queries, items) if self.kinds is None else (self.kinds[queries], self.kinds[items])
        misses = np.not_equal.outer(*sides)
        for relation in self.related:
            misses &= ~relation(queries, items)
        return grades, misses

    def without(self, out: Array) -> Self:
        kept, names = ~out[self.pairs].any(1), np.where(out, -1, np.arange(self.count))
        marks = self.marks and self.marks.renamed(names)
        return replace(self, pairs=self.pairs[kept], grades=self.grades[kept], marks=marks)

    def sample(self, limit: int, seed: int) -> Self:
        queries = np.random.default_rng(seed).permutation(self.queries)[:limit]
        kept = np.isin(self.pairs[:, 0], queries)
        if len(np.unique(self.pairs[kept, 1])) > 2 * limit:  # long lists of matches
            sums = np.bincount(self.pairs[:, 0])[queries].cumsum()
            kept = np.isin(self.pairs[:, 0], queries[: max(100, sums.searchsorted(2 * limit))])
        items = _with_spares(self.pairs[kept, 1], self.items, limit)
        return replace(self, pairs=self.pairs[kept], grades=self.grades[kept], items=items)

    def distinct(self, originals: Array) -> Self:
        pairs = originals[self.pairs]
        kept = (pairs >= 0).all(1) & (pairs[:, 0] != pairs[:, 1])
        pairs, grades = distinct_pairs(pairs[kept], self.grades[kept])
        items, marks = np.setdiff1d(originals[self.items], -1), self.marks
        marks = marks and marks.renamed(originals)
        return replace(self, pairs=pairs, grades=grades, items=items, marks=marks, related=())

    def treatments(self, sets: Array) -> Array:
        """Rows are treated alike if their chains pass through the same sets."""
        roots, found = chains(self.pairs, self.count)[self.rows], -1 - np.arange(self.count)
        found[self.rows] = summed_values(roots, sets[self.rows], self.count)[roots]
        return told_apart(found, self.marks, sets)

    def with_kinds(self, points: Points, seed: int) -> Self:
        if not self.marks:
            return self
        sample = np.random.default_rng(seed).permutation(self.marks.similar)
        if not (kind := two_kinds(points, sample.ravel(), np.arange(sample.size) // 2, seed)):
            return self
        kinds = np.zeros(self.count, np.int8)
        kinds[self.items] = kind(self.items) > 0
        return replace(self, kinds=kinds)

    def similar_rows(self, limit: int, seed: int) -> tuple[Array, Array]:
        pairs = self.marks.similar if self.marks and len(self.marks.similar) else self.pairs
        chosen = pairs[np.random.default_rng(seed).permutation(len(pairs))[: limit // 2]]
        return chosen.ravel(), np.arange(len(chosen)).repeat(2)

    def memberships(self, limit: int, seed: int) -> tuple[Array, Array]:
        rows = self.rows[evenly(self.classes[self.rows], limit, seed)]
        return rows, self.classes[rows]

    def batches(self, size: int, seed: int, points: Points) -> Callable[[int], Batch]:
        if (marks := self.marks) and len(marks.dissimilar):
            return lambda number: marks.batch(size, np.random.default_rng([seed, number]))
        return mining.batches(self, self.pairs, self.grades, size, seed, points)


def _keyed(answer_key: AnswerKey, first: int, queries: Array, items: Array) -> Array:
    """The matches and hidden items of an answer key whose items begin at row ``first``."""
    # A copy can stand for a row of the other side, and the key knows nothing of it there.
    known = np.outer(queries < first, items >= first)
    queries, items = queries.clip(max=first - 1), (items - first).clip(0)
    found = answer_key.relevance.matches(queries, items)
    if answer_key.hidden:
        found |= answer_key.hidden.matches(queries, items)
    return found & known


def _with_spares(matched: Array, items: Array, limit: int) -> Array:
    """The matched items, and a sample of the others."""
    others = np.setdiff1d(items, matched)
    return np.union1d(matched, np.random.default_rng(0).permutation(others)[:limit])

"""One direction of a search: its queries, their matches, and the items that they can find."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from mxl_torch._inputs.arrays import Array
from mxl_torch.metric.supervision.splits.held_out import Ranking
from mxl_torch.metric.supervision.splits.sizes import HELD_OUT
from mxl_torch.retrieval.scoring.relevance import Listed

# The most items that held-out queries rank, beyond their own matches.
_GALLERY = 10_000


class Related(Protocol):
    def matches(self, queries: Array, items: Array) -> Array:
        """``(q, k)``: which of these rows are no misses for which."""


@dataclass(frozen=True)
class Direction:
    """Sorted pairs of a query and an item, their grades, and all the items that can be found.

    A row that any of ``related`` matches with a query is no miss for it.
    """

    pairs: Array
    grades: Array
    items: Array
    related: tuple[Related, ...]

    def spared(self, queries: Array, items: Array) -> Array:
        """``(q, k)``: which of the items are no negatives."""
        return np.logical_or.reduce([rule.matches(queries, items) for rule in self.related])

    def held_out(
        self, out: Array, seen: Array, units: Array, rng: np.random.Generator
    ) -> Ranking | None:
        """The search of the queries that ``out`` marks, if they have something to rank.

        ``seen`` has the rows that are trained on, and ``units`` what each row is held out with.
        """
        queries = np.unique(self.pairs[out[self.pairs[:, 0]], 0])
        if not len(queries := rng.permutation(queries)[:HELD_OUT]):
            return None
        # With long lists of matches, fewer queries keep the gallery in bounds.
        sizes = np.bincount(self.pairs[:, 0])[queries]
        if len(np.unique(self.pairs[np.isin(self.pairs[:, 0], queries), 1])) > 2 * _GALLERY:
            queries = queries[: max(100, sizes.cumsum().searchsorted(2 * _GALLERY))]
        kept = np.isin(self.pairs[:, 0], queries)
        matches = np.unique(self.pairs[kept, 1])
        others = rng.permutation(np.setdiff1d(self.items, matches))[:_GALLERY]
        # A metric can tell the rows that it has ``seen``, so new matches need new rivals.
        old = np.isin(others, seen) & (np.isin(matches, seen).mean() < 0.2)
        if len(new := np.r_[matches, others[~old]]) < 2:
            return None
        shuffled = np.random.default_rng(0).permutation
        queries, items = shuffled(np.sort(queries)), np.r_[shuffled(new), others[old]]
        pairs = np.c_[_places(queries, self.pairs[kept, 0]), _places(items, self.pairs[kept, 1])]
        listed = Listed(len(queries), len(items), pairs, self.grades[kept])
        left_out = self.spared(queries, items) & ~listed.matches(np.arange(len(queries)))
        views = [(width, width) for width in sorted({len(new), len(items)})]
        return Ranking(queries, items, listed, left_out, views, draws=units[queries])


def _places(rows: Array, sought: Array) -> Array:
    order = rows.argsort()
    return order[rows[order].searchsorted(sought)]

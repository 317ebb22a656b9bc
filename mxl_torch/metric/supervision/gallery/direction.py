"""Queries that search a gallery, and the scores of those that are held out."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from mxl_torch._inputs.arrays import Array, pieces
from mxl_torch.metric.supervision.interface import HELD_OUT, Scores
from mxl_torch.retrieval.scoring.formulas import graded_scores, score_keys
from mxl_torch.retrieval.scoring.ranking import LEFT_OUT, pack
from mxl_torch.retrieval.scoring.relevance import Relevance

# The most items that held-out queries rank, beyond their own matches.
_GALLERY = 10_000


@dataclass(frozen=True)
class Direction:
    """Sorted pairs of a query and an item, their grades, and all the items that can be found.

    A row that any of ``related`` matches with a query is no miss for it. In a held-out search, the
    first ``new`` items are as new to the metric as the matches are.
    """

    pairs: Array
    grades: Array
    items: Array
    related: tuple[Relevance, ...]
    new: int = 0

    def spared(self, queries: Array, items: Array) -> Array:
        """``(q, k)``: which of the items are no negatives."""
        return np.logical_or.reduce([own.matches(queries, items) for own in self.related])

    def held_out(self, out: Array, seen: Array, rng: np.random.Generator) -> "Direction | None":
        """The search of the queries that ``out`` marks, if they have something to rank."""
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
        items, new = np.r_[matches, others[~old], others[old]], len(matches) + int((~old).sum())
        if new < 2:
            return None
        return Direction(self.pairs[kept], self.grades[kept], items, self.related, new)


class _Marked:
    """One held-out search, with its queries in random order and its answers laid out."""

    def __init__(self, search: Direction) -> None:
        self.items, self.new = search.items, search.new
        queries, places = np.unique(search.pairs[:, 0], return_inverse=True)
        order = np.random.default_rng(0).permutation(len(queries))
        self.queries, places = queries[order], order.argsort()[places]
        by_query, by_item = places.argsort(kind="stable"), self.items.argsort()
        self.places, self.grades = places[by_query], search.grades[by_query]
        self.columns = by_item[self.items[by_item].searchsorted(search.pairs[by_query, 1])]
        self.hits = np.zeros((len(queries), len(self.items)), bool)
        self.hits[self.places, self.columns] = True
        self.left_out = search.spared(self.queries, self.items) & ~self.hits

    def scores(self, distances: Array, piece: slice) -> list[dict[str, Array]]:
        """These queries' scores among the new items and, if there are others, among all."""
        keys = pack(distances, self.hits[piece])
        np.copyto(keys, LEFT_OUT, where=self.left_out[piece])
        own = slice(*self.places.searchsorted([piece.start, piece.stop]))
        hits = self.places[own] - piece.start, self.columns[own], self.grades[own]
        widths = sorted({self.new, len(self.items)})
        return [_named(keys[:, :width].copy(), *hits) for width in widths]


def _named(keys: Array, places: Array, columns: Array, grades: Array) -> dict[str, Array]:
    gain, reciprocal, rank = graded_scores(keys, places, columns, grades).T
    relevant = np.bincount(places)
    first, _, map_at_r = score_keys(keys, relevant, [1], relevant.max()).T
    return {
        **{"recall@1": first, "ranked_first": first, "map@r": map_at_r},
        **{"ndcg@10": gain, "reciprocal_rank": reciprocal},
        # The rank's logarithm tells better from worse where no match comes near the top.
        "ranking": (gain + 1 - np.log(rank) / np.log(keys.shape[1])) / 2,
    }


class HeldOutSearch:
    """Held-out queries that rank the other side's items, in one direction or in both.

    Its distances are ``(directions, queries, items)``, padded with zeros.
    """

    def __init__(self, searches: list[Direction], units: Array, names: tuple[str, str]) -> None:
        self.names, self._units = names, units
        self._searches = [_Marked(search) for search in searches]
        every = [rows for search in self._searches for rows in (search.queries, search.items)]
        self.rows = np.unique(np.concatenate(every))
        self.units, self.pools = units[self.rows], (every[0], every[1])

    def distances(self, points: Tensor, limit: int) -> Tensor:
        count = min(limit // len(self._searches), max(len(own.queries) for own in self._searches))
        width = max(len(own.items) for own in self._searches)
        result = points.new_zeros(len(self._searches), count, width)
        for block, own in zip(result, self._searches, strict=True):
            queries = points[self.rows.searchsorted(own.queries[:count])]
            items = points[self.rows.searchsorted(own.items)]
            products = torch.addmm(items.square().sum(1), queries, items.T, alpha=-2)
            block[: len(queries), : len(items)] = products.add_(queries.square().sum(1)[:, None])
        return result.clamp_min_(0)

    def scores(self, distances: Tensor) -> Scores:
        parts = []
        for side, (block, own) in enumerate(zip(distances.numpy(), self._searches, strict=True)):
            for piece in pieces(min(len(block), len(own.queries)), len(own.items), 2**19):
                views = own.scores(block[piece, : len(own.items)], piece)
                shown = np.array([[views[n][name] for n in (0, -1)] for name in self.names]).T
                draws, sides = self._units[own.queries[piece]], np.full(len(shown), side)
                parts.append(Scores(shown[:, 0, 0], views[0]["ranking"], draws, sides, shown))
        return Scores.joined(parts)

    def chance(self, distances: Tensor, rng: np.random.Generator) -> Array:
        result = distances.clone()
        for block, own in zip(result, self._searches, strict=True):
            block[: len(own.queries)] = block[rng.permutation(len(own.queries))]
        return self.scores(result).ranking

"""Scoring a metric on what a fold holds out.

Whatever the supervision, that comes down to queries that rank items, of which some are hits.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from mxl_torch._inputs.arrays import Array, pieces
from mxl_torch._runtime.threads import together
from mxl_torch.metric.supervision.splits.scores import Scores
from mxl_torch.retrieval.scoring.formulas import graded_scores, score_keys
from mxl_torch.retrieval.scoring.ranking import pack
from mxl_torch.retrieval.scoring.relevance import Listed, Relevance


@dataclass(eq=False)
class Ranking:
    """Queries and the items that they rank, both in random order.

    Attributes:
        queries: ``(q,)`` rows.
        items: ``(k,)`` rows. Or both are ``(q, k)``, the two ends of the pairs that each ranks.
        relevance: Which of the k are hits for which of the q.
        left_out: ``(q, k)``: those that are neither hits nor misses.
        views: For each of `Scores.shown`, how many of the items the first hit is sought among,
            and how many are ranked. One view may stand for both.
        draws: For each query, as in `Scores`.
        classes: Likewise.
        cells: If the queries are the first items too: for each, a number that it shares with
            those that would take another label together.
    """

    queries: Array
    items: Array
    relevance: Relevance
    left_out: Array
    views: list[tuple[int, int]]
    draws: Array | None = None
    classes: Array | None = None
    cells: Array | None = None

    def __post_init__(self) -> None:
        self.hits = self.relevance.matches(np.arange(len(self.queries))) & ~self.left_out
        self._relevant = self.hits[:, : self.views[0][1]].sum(1)

    def write_distances(self, points: Callable[[Array], Tensor], out: Tensor) -> None:
        """Fill ``out`` with the squared distances that its first queries rank."""
        if self.items.ndim == 2:
            ends = zip(self.queries[: len(out)].T, self.items[: len(out)].T, strict=True)
            out.copy_(torch.stack([(points(a) - points(b)).square().sum(1) for a, b in ends], 1))
            return
        queries, items = points(self.queries[: len(out)]), points(self.items)
        torch.addmm(items.square().sum(1), queries, items.T, alpha=-2, out=out)
        out.add_(queries.square().sum(1, keepdim=True)).clamp_min_(0)

    def scores(self, distances: Array, piece: slice, names: tuple[str, str], side: int) -> Scores:
        """Those of a piece of the queries, given its distances.

        ``names`` has the ranking's score that is shown, and the one that steers.
        """
        distances, hits = np.where(self.left_out[piece], np.inf, distances), self.hits[piece]
        shown, measures = [], []
        for sought, ranked in self.views:
            # The items are in random order, so the first of several at one distance is a fair pick.
            first = hits[np.arange(len(hits)), distances[:, :sought].argmin(1)]
            keys = pack(distances[:, :ranked], hits[:, :ranked])
            measures.append(self._measures(keys, piece, names))
            shown.append(np.c_[first, measures[-1][names[0]]])
        draws, classes = (None if a is None else a[piece] for a in (self.draws, self.classes))
        both = np.stack([shown[0], shown[-1]], 1)
        return Scores(measures[0][names[1]], both, np.full(len(hits), side), draws, classes)

    def _measures(self, keys: Array, piece: slice, names: tuple[str, str]) -> dict[str, Array]:
        measures = {}
        if isinstance(self.relevance, Listed):
            hits = self.relevance.graded(np.arange(piece.start, piece.stop))
            gain, reciprocal, rank = graded_scores(keys, *hits).T
            # The rank's logarithm tells better from worse where no match comes near the top.
            deep = (gain + 1 - np.log(rank) / np.log(keys.shape[1])) / 2
            measures = {"ndcg@10": gain, "reciprocal_rank": reciprocal, "deep": deep}
        if "map@r" in names:
            measures["map@r"] = _map_at_r(keys, self._relevant[piece])
        return measures

    def relabelled(self, distances: Array, rng: np.random.Generator) -> Array:
        """The queries' MAP@R once the cells have swapped labels at random."""
        assert self.cells is not None
        _, first, cells = np.unique(self.cells, return_index=True, return_inverse=True)
        donors, ranked = first[rng.permutation(len(first)).argsort()][cells], self.views[0][1]
        left_out = self.left_out[:, :ranked]
        hits = self.relevance.matches(donors, np.r_[donors, len(donors) : ranked]) & ~left_out
        keys = pack(np.where(left_out, np.inf, distances[:, :ranked]), hits)
        asking = hits.any(1)
        return _map_at_r(keys[asking], hits[asking].sum(1)) if asking.any() else np.zeros(1)


def _map_at_r(keys: Array, relevant: Array) -> Array:
    return score_keys(keys, relevant, [], relevant.max())[:, 1]


class HeldOut:
    """Supervision that is kept from training: a ranking for each side.

    The sides are the directions of a search, or new classes and known ones. Its distances are
    ``(sides, queries, items)``, padded with zeros.

    Args:
        rankings: Those.
        names: Of the two scores that users see.
        units: For any rows, a number that each shares with the rows held out with it.
        pools: The rows that search, and those that they search.
        steering: The score that steers the choice of settings, if not the second of ``names``.
    """

    def __init__(
        self,
        rankings: list[Ranking],
        names: tuple[str, str],
        units: Callable[[Array], Array],
        pools: tuple[Array, Array],
        steering: str | None = None,
    ) -> None:
        self.rankings, self.names, self.units, self.pools = rankings, names, units, pools
        self._measures = names[1], steering or names[1]
        ends = [rows.ravel() for ranking in rankings for rows in (ranking.queries, ranking.items)]
        self.rows = np.unique(np.concatenate(ends))

    def first_side(self) -> "HeldOut":
        """The same with only its first ranking."""
        return HeldOut(self.rankings[:1], self.names, self.units, self.pools, self._measures[1])

    def distances(self, points: Tensor, limit: int) -> Tensor:
        """The squared distances that the first ``limit`` queries need, given ``rows`` as points."""

        def placed(rows: Array) -> Tensor:
            return points.index_select(0, torch.from_numpy(self.rows.searchsorted(rows)))

        most = limit // len(self.rankings)
        shapes = [(min(most, len(side.hits)), side.hits.shape[1]) for side in self.rankings]
        blocks = points.new_zeros(len(shapes), *np.max(shapes, 0).tolist())
        outs = (block[:rows, :width] for block, (rows, width) in zip(blocks, shapes, strict=True))
        for side, out in zip(self.rankings, outs, strict=True):
            side.write_distances(placed, out)
        return blocks

    def scores(self, distances: Tensor) -> Scores:
        """The scores of those queries."""
        sides = enumerate(distances.numpy())
        return Scores.joined([part for side in sides for part in self._scored(*side)])

    def _scored(self, side: int, distances: Array) -> list[Scores]:
        ranking = self.rankings[side]
        count, width = ranking.hits.shape
        return together(
            lambda piece: ranking.scores(distances[piece, :width], piece, self._measures, side),
            pieces(min(len(distances), count), width, 2**19),
        )

    def among_ten(self, distances: Tensor) -> Array:
        """Whether each query has a hit among the first ten of all its items."""
        found = []
        for ranking, block in zip(self.rankings, distances.numpy(), strict=True):
            count, width = ranking.hits.shape
            for piece in pieces(min(len(block), count), width, 2**19):
                ranked = np.where(ranking.left_out[piece], np.inf, block[piece, :width])
                first = np.where(ranking.hits[piece], ranked, np.inf).min(1, keepdims=True)
                found.append((ranked < first).sum(1) < 10)
        return np.concatenate(found)

    def chance(self, distances: Tensor, rng: np.random.Generator) -> Array:
        """All queries' ranking scores, with the distances' link to the supervision broken."""
        found = []
        for side, (ranking, block) in enumerate(zip(self.rankings, distances.numpy(), strict=True)):
            if ranking.cells is None:
                swapped = block[rng.permutation(len(ranking.queries))]
                found += [part.ranking for part in self._scored(side, swapped)]
            else:
                found.append(ranking.relabelled(block[: len(ranking.queries)], rng))
        return np.concatenate(found)

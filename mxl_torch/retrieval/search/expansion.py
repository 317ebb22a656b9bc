"""Drawing items and queries towards their nearest items.

An item becomes a weighted mean of itself and its k nearest others, twice over with the same
weights. A query becomes such a mean of itself and of what its k nearest items have become. The
weights depend on nothing but the distances to those k, so an item that is removed leaves no trace.

These are variants of database-side augmentation and query expansion (Arandjelović and Zisserman,
2012; Radenović, Tolias and Chum, 2019).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch.nn.functional import embedding_bag

from mxl_torch._inputs.arrays import Array, check_count, pieces
from mxl_torch.retrieval.duplicates.equal_rows import row_hashes
from mxl_torch.retrieval.search import others
from mxl_torch.retrieval.search.backends import chosen_backend, nearest

# Beside a point's own weight of 1, the farthest of its neighbours has exp(-_SHARPNESS).
_SHARPNESS, _ROUNDS = 3, 2
_MOST_NEIGHBOURS = 100


def check_expand(expand: Any) -> int:
    """A caller's number of neighbours, or 0 for no expansion."""
    if expand is not None and check_count("expand", expand, 0) > _MOST_NEIGHBOURS:
        raise ValueError(f"expand must be at most {_MOST_NEIGHBOURS}, got {expand}; try 10")
    return int(expand or 0)


@dataclass(frozen=True)
class Expansion:
    """Points as they were given, each with its k nearest others.

    Attributes:
        points: ``(n, d)``.
        squares: ``(n, k)`` squared distances. They are infinite where there are too few others.
        neighbours: ``(n, k)`` rows.
        unit: Whether all points, given or drawn, are scaled to length 1.
    """

    points: Array
    squares: Array
    neighbours: Array
    unit: bool

    @classmethod
    def of(cls, points: Array, k: int, unit: bool, backend: str | None = None) -> "Expansion":
        shape = (len(points), k)
        made = cls(points, np.empty(shape, np.float32), np.empty(shape, np.int64), unit)
        made._link(np.arange(len(points)), backend)
        return made

    @property
    def k(self) -> int:
        return self.neighbours.shape[1]

    def items(self, rows: Array | None = None, rounds: int = _ROUNDS) -> Array:
        """What some distinct rising rows become, or all of them."""
        if rows is None or len(rows) == len(self.points):
            drawn = self.points
            for _ in range(rounds):
                drawn = self._mean(drawn, drawn, self.squares, self.neighbours)
            return drawn
        if not rounds:
            return self.points[rows]
        needed = np.union1d(rows, near := self.neighbours[rows])
        before = self.items(needed, rounds - 1)
        own = before[needed.searchsorted(rows)]
        return self._mean(own, before, self.squares[rows], needed.searchsorted(near))

    def queries(self, points: Array, squares: Array, rows: Array) -> Array:
        """What queries become, given their nearest rows among the points as they were given."""
        needed = np.unique(rows := rows.clip(0))
        return self._mean(points, self.items(needed), squares, needed.searchsorted(rows))

    def extended(self, points: Array) -> tuple["Expansion", Array]:
        """With more points; and the rows that are new, or become something else for it."""
        stale, room = np.ones(len(self.points) + len(points), bool), ((0, len(points)), (0, 0))
        for piece in pieces(len(self.points) if len(points) <= others.EXACT_ROWS else 0, 1, 2**16):
            old = self.points[piece]
            rough, edge = nearest(old, points, 1, "torch")[0][:, 0], self.squares[piece, -1]
            stale[piece] = rough <= edge + 1e-4 * (edge + np.einsum("nd,nd->n", old, old))
        joined = np.concatenate([self.points, points])
        made = Expansion(
            joined, np.pad(self.squares, room), np.pad(self.neighbours, room), self.unit
        )
        return made, made._mended(stale)

    def reduced(self, kept: Array) -> tuple["Expansion", Array]:
        """With only the points where a mask is true; and the rows that become something else."""
        near = self.neighbours[kept]
        made = Expansion(
            self.points[kept], self.squares[kept], (kept.cumsum() - 1)[near], self.unit
        )
        return made, made._mended(np.any(~kept[near], axis=1))

    def _mended(self, stale: Array) -> Array:
        """Find the neighbours of the stale rows. Returns those, and the rows that draw on them."""
        self._link(np.flatnonzero(stale), None)
        for _ in range(_ROUNDS - 1):
            stale = stale | stale[self.neighbours].any(1)
        return np.flatnonzero(stale)

    def _link(self, rows: Array, backend: str | None) -> None:
        self.squares[rows], self.neighbours[rows] = np.inf, rows[:, None]
        if not (len(rows) and (k := min(self.k, len(self.points) - 1))):
            return
        # Of equal points, only the first few can be anyone's neighbours. The rest would all tie.
        order = (hashes := row_hashes(self.points)).argsort(kind="stable")
        starts = hashes[order].searchsorted(hashes)
        is_needed = order.argsort() - starts <= k
        spare, rows, needed = rows[~is_needed[rows]], rows[is_needed[rows]], is_needed.nonzero()[0]
        self.squares[spare, :k] = 0
        self.neighbours[spare, :k] = order[starts[spare, None] + np.arange(k)]
        points = self.points if is_needed.all() else self.points[needed]
        backend = chosen_backend(backend) if len(rows) > others.EXACT_ROWS else "torch"
        distances, found, _ = others.nearest_others(points, needed.searchsorted(rows), k, backend)
        self.squares[rows, :k], self.neighbours[rows, :k] = distances**2, needed[found]

    def _mean(self, own: Array, table: Array, squares: Array, rows: Array) -> Array:
        result, summed = np.empty_like(own), torch.from_numpy(table)
        for piece in pieces(len(own), max(own.shape[1], rows.shape[1]), 2**20):
            found = np.isfinite(near := squares[piece].astype(np.float32))
            near[~found] = 0
            farthest = near.max(1, keepdims=True)
            weights = found * np.exp(-_SHARPNESS * near / np.where(farthest, farthest, 1))
            sums = embedding_bag(
                torch.from_numpy(rows[piece]),
                summed,
                mode="sum",
                per_sample_weights=torch.from_numpy(weights),
            )
            means = (own[piece] + sums.numpy()) / (1 + weights.sum(1, keepdims=True))
            result[piece] = unit_length(means) if self.unit else means
        return result


def unit_length(points: Array) -> Array:
    """Zero stays zero, as it does in faiss."""
    lengths = np.linalg.norm(points, axis=1, keepdims=True)
    return points / np.where(lengths, lengths, 1)

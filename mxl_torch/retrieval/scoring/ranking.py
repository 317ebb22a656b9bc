"""Distances from queries to a gallery, as keys that sort into a ranking.

Distances are computed in double precision and compared to seven digits. Each becomes an integer
key whose lowest bit says "relevant". Sorting the keys ranks the items and carries their relevance
along, which is several times faster than an argsort.
"""

from functools import cached_property

import numpy as np
import torch

from mxl_torch._inputs.arrays import Array, Rows, pieces
from mxl_torch.retrieval.scoring.answer_key import AnswerKey
from mxl_torch.retrieval.search.backends import nearest

LEFT_OUT = np.iinfo(np.int32).max - 1
# Added to every distance, in units of the query's squared norm, so that the rounding noise
# around a distance of zero cannot order duplicates.
_FLOOR = 1e-6
# Candidates fetched beyond the depth, so that a few near-ties at its edge need no second pass.
SPARE = 8
# A gallery of more values than this is not copied for a few queries, but read again for each block.
HELD, _FEW_QUERIES = 2**24, 2000


def pack(distances: Array, relevant: Array) -> Array:
    """The keys of non-negative distances, whose bits sort as the numbers do."""
    keys = distances.astype(np.float32).view(np.int32)
    keys &= -2
    keys |= relevant
    return keys


class Gallery:
    """Signatures, centred and scaled so that a common offset or unit costs no digits.

    It is made for so many ``queries``. In the methods, ``asking`` holds their row numbers, by which
    ``answer_key`` knows them.
    """

    def __init__(self, signatures: Rows, answer_key: AnswerKey, queries: int) -> None:
        self.size, self.answer_key, self._signatures = len(signatures), answer_key, signatures
        probe = signatures[:: max(1, len(signatures) // 256)].astype(np.float64)
        # An actual value of each column and a power of two keep integer data exact.
        self._centre = np.sort(probe, axis=0)[len(probe) // 2]
        blocks = (signatures[piece] for piece in pieces(self.size, signatures.shape[1], 2**20))
        reach = max(np.abs([rows.min(0), rows.max(0)] - self._centre).max() for rows in blocks)
        self._scale = 2.0 ** -float(np.frexp(reach)[1])
        held = self.size * signatures.shape[1] <= HELD or queries > _FEW_QUERIES
        self._held = self._place(signatures) if held else None

    def _items(self, rows: Array | slice) -> Array:
        """Some of the gallery's rows, placed."""
        return self._place(self._signatures[rows]) if self._held is None else self._held[rows]

    def _place(self, signatures: Rows) -> Array:
        """Rows ``[x, |x|^2, 1]``, with which one matrix product gives squared distances."""
        placed = np.ones((len(signatures), signatures.shape[1] + 2))
        points = placed[:, :-2]
        for piece in pieces(*signatures.shape):
            np.subtract(signatures[piece], self._centre, out=points[piece])
        points *= self._scale
        placed[:, -2] = np.einsum("ij,ij->i", points, points)
        return placed

    @cached_property
    def _single(self) -> Array:
        return self._items(slice(None))[:, :-2].astype(np.float32, order="C")

    def distances(self, queries: Array) -> Array:
        """``(queries, gallery)`` squared distances."""
        placed = self._place(queries)
        left = torch.from_numpy(
            np.c_[-2 * placed[:, :-2], placed[:, -1], (1 + _FLOOR) * placed[:, -2]]
        )
        distances = torch.empty(len(queries), self.size, dtype=torch.float32, device="cpu")
        # The products are rounded while they are still in the cache.
        for piece in pieces(self.size, max(left.shape), 2**19):
            distances[:, piece] = left @ torch.from_numpy(self._items(piece)).T
        return distances.numpy()

    def keys(self, distances: Array, asking: Array, items: Array | None = None) -> Array:
        """The unsorted keys of rows of `distances`, or of distances to each query's ``items``."""
        columns = slice(None) if items is None else items
        keys = pack(distances, self.answer_key.relevance.matches(asking, columns))
        self.answer_key.leave_out(keys, LEFT_OUT, asking, items)
        return keys

    def shortlist(self, queries: Array, asking: Array, depth: int) -> tuple[Array, Array]:
        """The keys of the candidates that faiss finds, and which queries can rely on them.

        faiss works in single precision, so its candidates are measured again. A shortlist is
        reliable unless rounding or a tie could hide an item that belongs in the first ``depth``.
        """
        placed = self._place(queries)
        points, norms = placed[:, :-2], placed[:, -2]
        rough, rows = self._candidates(points.astype(np.float32), depth + SPARE)
        complete = (rows >= 0).all(1)
        rows = rows.clip(0)
        distances = np.empty(rows.shape)
        for piece in pieces(len(rows), rows.shape[1] * points.shape[1], 2**17):
            items = self._items(rows[piece].ravel())[:, :-2].reshape(*rows[piece].shape, -1)
            gaps = items - points[piece, None]
            distances[piece] = np.einsum("qkd,qkd->qk", gaps, gaps) + _FLOOR * norms[piece, None]
        keys = self.keys(distances, asking, rows)
        keys.sort(axis=1)
        edge = keys[:, depth - 1].view(np.float32)
        rounding = 1e-6 * (4 + points.shape[1] ** 0.5) * (norms + edge)
        return keys, complete & (rough.max(1) > edge + rounding)

    def _candidates(self, points: Array, count: int) -> tuple[Array, Array]:
        """The squared distances and rows of the nearest items, in any order."""
        if self._held is not None:
            return nearest(points, self._single, count, "faiss")
        left = torch.from_numpy(np.c_[-2 * points, np.ones_like(points[:, 0]), (points**2).sum(1)])
        squares = np.full((len(points), count), np.inf, np.float32)
        rows = np.full(squares.shape, -1)
        for piece in pieces(self.size, max(left.shape), 2**22):
            block = (_product(left, torch.from_numpy(self._items(piece)).float())).numpy()
            # After the first blocks, few items are nearer than a query's farthest so far.
            nearer = np.flatnonzero(block < squares.max(1, keepdims=True))
            asking, columns = np.divmod(nearer, block.shape[1])
            places = count + np.arange(len(asking)) - asking.searchsorted(asking)
            room = (0, 0), (0, places.max(initial=count) + 1 - count)
            squares, rows = np.pad(squares, room, constant_values=np.inf), np.pad(rows, room)
            squares[asking, places], rows[asking, places] = (
                block.ravel()[nearer],
                columns + piece.start,
            )
            kept = squares.argpartition(count - 1)[:, :count]
            squares, rows = (np.take_along_axis(both, kept, 1) for both in (squares, rows))
        return squares, rows


@torch.autocast("cpu", enabled=False)
def _product(left: torch.Tensor, right: torch.Tensor) -> torch.Tensor:
    return left @ right.T

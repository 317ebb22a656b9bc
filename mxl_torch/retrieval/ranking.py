"""Distances from queries to a gallery, as keys that sort into a ranking.

Distances are computed in double precision and compared to seven digits. Each becomes an integer
key whose lowest bit says "relevant". Sorting the keys ranks the items and carries their relevance
along, which is several times faster than an argsort.
"""

from functools import cached_property

import numpy as np
import torch

from mxl_torch.inputs import Array, Rows, pieces
from mxl_torch.retrieval.neighbours import nearest
from mxl_torch.retrieval.relevance import Answers

LEFT_OUT = np.iinfo(np.int32).max - 1
# Added to every distance, in units of the query's squared norm, so that the rounding noise
# around a distance of zero cannot order duplicates.
_FLOOR = 1e-6
# Candidates fetched beyond the depth, so that a few near-ties at its edge need no second pass.
SPARE = 8


def pack(distances: Array, relevant: Array) -> Array:
    """The keys of non-negative distances, whose bits sort as the numbers do."""
    keys = distances.astype(np.float32).view(np.int32)
    keys &= -2
    keys |= relevant
    return keys


class Gallery:
    """Signatures, centred and scaled so that a common offset or unit costs no digits.

    In the methods, ``asking`` holds the queries' row numbers, by which ``answers`` knows them.
    """

    def __init__(self, signatures: Rows, answers: Answers) -> None:
        self.size, self.answers = len(signatures), answers
        probe = signatures[:: max(1, len(signatures) // 256)].astype(np.float64)
        # An actual value of each column and a power of two keep integer data exact.
        self._centre = np.sort(probe, axis=0)[len(probe) // 2]
        blocks = (signatures[piece] for piece in pieces(*signatures.shape))
        reach = max(np.abs([rows.min(0), rows.max(0)] - self._centre).max() for rows in blocks)
        self._scale = 2.0 ** -float(np.frexp(reach)[1])
        self._items = self._place(signatures)
        self._products = torch.empty(0, dtype=torch.float64, device="cpu")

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
        return self._items[:, :-2].astype(np.float32, order="C")

    def distances(self, queries: Array) -> Array:
        """``(queries, gallery)`` squared distances, in a buffer that the next call overwrites."""
        placed = self._place(queries)
        placed = np.c_[-2 * placed[:, :-2], placed[:, -1], (1 + _FLOOR) * placed[:, -2]]
        if len(self._products) < len(queries):
            self._products = self._products.new_empty(len(queries), self.size)
        products = self._products[: len(queries)]
        return torch.mm(
            torch.from_numpy(placed), torch.from_numpy(self._items).T, out=products
        ).numpy()

    def keys(self, distances: Array, asking: Array, items: Array | None = None) -> Array:
        """The unsorted keys of rows of `distances`, or of distances to each query's ``items``."""
        columns = slice(None) if items is None else items
        keys = pack(distances, self.answers.relevance.matches(asking, columns))
        self.answers.leave_out(keys, LEFT_OUT, asking, items)
        return keys

    def shortlist(self, queries: Array, asking: Array, depth: int) -> tuple[Array, Array]:
        """The keys of the candidates that faiss finds, and which queries can rely on them.

        faiss works in single precision, so its candidates are measured again. A shortlist is
        reliable unless rounding or a tie could hide an item that belongs in the first ``depth``.
        """
        placed = self._place(queries)
        points, norms = placed[:, :-2], placed[:, -2]
        rough, rows = nearest(points.astype(np.float32), self._single, depth + SPARE, "faiss")
        complete = (rows >= 0).all(1)
        rows = rows.clip(0)
        distances = np.empty(rows.shape)
        for piece in pieces(len(rows), rows.shape[1] * points.shape[1], 2**17):
            gaps = self._items[rows[piece], :-2] - points[piece, None]
            distances[piece] = np.einsum("qkd,qkd->qk", gaps, gaps) + _FLOOR * norms[piece, None]
        keys = self.keys(distances, asking, rows)
        keys.sort(axis=1)
        edge = keys[:, depth - 1].view(np.float32)
        rounding = 1e-6 * (4 + points.shape[1] ** 0.5) * (norms + edge)
        return keys, complete & (rough[:, -1] > edge + rounding)

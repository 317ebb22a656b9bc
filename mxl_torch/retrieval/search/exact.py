"""The nearest items to each query, to the last digit of their single-precision points.

A matrix product finds candidates quickly, but rounds away whatever is small beside the points'
norms. So the candidates are measured again by differences, and a query whose neighbours rounding
could have hidden goes through all the items once more in double precision.
"""

import numpy as np
import torch

from mxl_torch._inputs.arrays import Array, pieces
from mxl_torch.retrieval.scoring.ranking import SPARE
from mxl_torch.retrieval.search.backends import nearest


def search(items: Array, points: Array, k: int, backend: str) -> tuple[Array, Array]:
    """Squared distances and rows, each ``(points, k)``. Of tied items, the earlier come first."""
    rough, rows = nearest(points, items, min(k + SPARE, len(items)), backend)
    asking = np.arange(len(points)).repeat(rows.shape[1])
    squares = squared_gaps(points, asking, items, rows.ravel()).reshape(rows.shape)
    order = np.lexsort((rows, squares))[:, :k]
    squares, rows = np.take_along_axis(squares, order, 1), np.take_along_axis(rows, order, 1)
    if k + SPARE < len(items):
        norms, edge = np.einsum("qd,qd->q", points, points, dtype=np.float64), squares[:, -1]
        doubtful = np.flatnonzero(~(rough[:, -1] > edge + _rounding(points, norms + edge, 1e-6)))
        for piece in pieces(len(doubtful), max(k, 8192)):
            redone = doubtful[piece]
            squares[redone], rows[redone] = _thorough(items, points[redone], edge[redone], k)
    return squares, rows


def squared_gaps(left: Array, left_rows: Array, right: Array, right_rows: Array) -> Array:
    """The squared distance of each pair of rows, by differences in double precision."""
    squares = np.empty(len(left_rows))
    for piece in pieces(len(squares), left.shape[1], 2**18):
        gaps = np.subtract(left[left_rows[piece]], right[right_rows[piece]], dtype=np.float64)
        squares[piece] = np.einsum("pd,pd->p", gaps, gaps)
    return squares


def _rounding(points: Array, size: Array, unit: float) -> Array:
    """How far a product's squared distance can be off, where squared norms are about ``size``."""
    return unit * (4 + points.shape[1] ** 0.5) * size


def _thorough(items: Array, points: Array, edge: Array, k: int) -> tuple[Array, Array]:
    """The same, given a squared distance within which each query is known to have k items."""
    queries = torch.from_numpy(points).double()
    norms = queries.square().sum(1, keepdim=True)
    slack = _rounding(points, norms.numpy()[:, 0] + edge, 1e-14)
    squares, rows = np.full((len(points), k), np.inf), np.full((len(points), k), -1)
    for piece in pieces(len(items), max(len(points), items.shape[1])):
        block = torch.from_numpy(items[piece]).double()
        rough = torch.addmm(block.square().sum(1), queries, block.T, alpha=-2).add_(norms)
        if len(block) >= k:
            edge = np.minimum(edge, rough.topk(k, largest=False).values[:, -1].numpy() + slack)
        asking, found = np.nonzero(rough.numpy() <= (edge + slack)[:, None])
        found += piece.start
        measured = np.r_[squares.ravel(), squared_gaps(points, asking, items, found)]
        asking, found = np.r_[np.arange(len(points)).repeat(k), asking], np.r_[rows.ravel(), found]
        order = np.lexsort((found, measured, asking))
        best = order[asking[order].searchsorted(np.arange(len(points)))[:, None] + np.arange(k)]
        squares, rows = measured[best], found[best]
        edge = np.minimum(edge, squares[:, -1])
    return squares, rows

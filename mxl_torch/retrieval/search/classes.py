"""The nearest classes of each query, and each one's nearest item."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch

from mxl_torch._inputs.arrays import Array, pieces
from mxl_torch.retrieval.search.exact import squared_gaps
from mxl_torch.retrieval.search.stores import Approximate, Exact, Search

# From points, how many classes, how many of those are needed, and faiss's parameters, to squared
# distances and rows, each ``(points, classes)``. A row is -1 where there are no more.
ClassSearch = Callable[[Array, int, int, str], tuple[Array, Array]]
_DEPTHS = (128, 1024, 8192)  # of an approximate search, which has to get past whole classes


def class_search(store: Exact | Approximate, codes: Array) -> ClassSearch:
    """``codes`` numbers each item's class. Those with -1 are passed over."""
    rows = np.flatnonzero(codes >= 0)
    if isinstance(store, Exact):
        return partial(_exactly, store.points, rows[codes[rows].argsort(kind="stable")], codes)
    search = store.search if len(rows) == len(codes) else store.among(rows)
    return partial(_ever_deeper, search, codes)


@torch.autocast("cpu", enabled=False)
def _exactly(
    items: Array, order: Array, codes: Array, points: Array, count: int, _: int, settings: str
) -> tuple[Array, Array]:
    """``order`` has the rows class by class."""
    if settings:
        raise ValueError(f"an exact index takes no search parameters, got {settings!r}")
    squares, rows = np.full((len(points), count), np.inf), np.full((len(points), count), -1)
    centre = np.median(items[order[:: 1 + len(order) // 256]], 0)  # which saves digits
    queries = torch.from_numpy(points - centre)
    norms = queries.square().sum(1, keepdim=True)
    for piece in pieces(len(order), max(points.shape), 2**21):
        block = torch.from_numpy(items[places := order[piece]] - centre)
        rough = torch.addmm(block.square().sum(1), queries, block.T, alpha=-2).add_(norms).numpy()
        if not (asking := np.flatnonzero(rough.min(1) < squares[:, -1])).size:
            continue
        # With its column in the low bits, the least of a class's distances tells which item it is.
        keys = rough[asking].clip(0).view(np.int32).astype(np.int64) << 32 | np.arange(len(block))
        keys = np.minimum.reduceat(keys, np.flatnonzero(np.diff(codes[places], prepend=-1)), 1)
        columns = np.partition(keys, min(count, keys.shape[1]) - 1)[:, :count] & 2**32 - 1
        both = np.c_[squares[asking], rough[asking[:, None], columns]]
        squares[asking], rows[asking] = _firsts(
            both, np.c_[rows[asking], places[columns]], codes, count
        )
    asking = np.arange(len(points)).repeat(count)
    squares = squared_gaps(points, asking, items, rows.ravel()).reshape(rows.shape)
    return _firsts(squares, rows, codes, count)


def _ever_deeper(
    search: Search, codes: Array, points: Array, count: int, needed: int, settings: str
) -> tuple[Array, Array]:
    squares, rows = np.full((len(points), count), np.inf), np.full((len(points), count), -1)
    waiting, size = np.arange(len(points)), int((codes >= 0).sum())
    for depth in sorted({min(depth, size) for depth in _DEPTHS}):
        for piece in pieces(len(waiting), depth, 2**20):
            found = search(points[asking := waiting[piece]], depth, "faiss", settings)
            squares[asking], rows[asking] = _firsts(*found, codes, count)
        waiting = waiting[rows[waiting, min(needed, codes.max() + 1) - 1] < 0]
    return squares, rows


def _firsts(squares: Array, rows: Array, codes: Array, count: int) -> tuple[Array, Array]:
    """Among each query's items, the nearest of each class, for the ``count`` nearest classes."""
    padding = (0, 0), (0, max(0, count - rows.shape[1]))
    rows = np.pad(rows, padding, constant_values=-1)
    squares = np.where(rows < 0, np.inf, np.pad(squares, padding))
    order = np.lexsort((rows, squares, classes := codes[rows]))
    squares, rows, classes = (np.take_along_axis(one, order, 1) for one in (squares, rows, classes))
    squares[np.diff(classes, prepend=-2) == 0] = np.inf
    order = np.lexsort((rows, squares))[:, :count]
    squares, rows = (np.take_along_axis(one, order, 1) for one in (squares, rows))
    return squares, np.where(np.isfinite(squares), rows, -1)

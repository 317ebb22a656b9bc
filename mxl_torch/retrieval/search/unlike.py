"""The nearest item that has a class, and not the query's own."""

import numpy as np
import torch

from mxl_torch._inputs.arrays import Array, pieces
from mxl_torch._runtime.progress import Task
from mxl_torch.retrieval.search.exact import squared_gaps
from mxl_torch.retrieval.search.stores import Approximate, Exact


def nearest_unlike(
    store: Exact | Approximate, codes: Array, points: Array, own: Array, settings: str
) -> tuple[Array, Array]:
    """Squared distances and rows. They are infinite and -1 where there is no such item.

    ``codes`` numbers each item's class, and ``own`` each point's. In an approximate store, an item
    may have none, which is -1.
    """
    if isinstance(store, Approximate):
        return _ever_deeper(store, codes, points, own, settings)
    rows = _by_products(store.points, codes, points, own) if len(points) else own
    squares = squared_gaps(points, np.arange(len(points)), store.points, rows)
    return np.where(rows < 0, np.inf, squares), rows


def _by_products(items: Array, codes: Array, points: Array, own: Array) -> Array:
    centre = points.mean(0)  # which saves digits
    queries = torch.from_numpy(points - centre)
    least, rows = np.full(len(points), np.inf), np.full(len(points), -1)
    task = Task("calibrating", len(items), "items", 0.4)
    for piece in pieces(len(items), max(points.shape), 2**20):
        block = torch.from_numpy(items[piece] - centre)
        rough = torch.addmm(block.square().sum(1), queries, block.T, alpha=-2).numpy()
        np.putmask(rough, own[:, None] == codes[piece], np.inf)
        columns = rough.argmin(1)
        found = rough[np.arange(len(points)), columns]
        rows, least = np.where(found < least, columns + piece.start, rows), np.minimum(least, found)
        task.advance(len(block))
    return rows


def _ever_deeper(
    store: Approximate, codes: Array, points: Array, own: Array, settings: str
) -> tuple[Array, Array]:
    least, rows = np.full(len(points), np.inf), np.full(len(points), -1)
    waiting, depth = np.arange(len(points)), 1
    while len(waiting):
        deeper = np.zeros(len(waiting), bool)
        for piece in pieces(len(waiting), depth):
            asking = waiting[piece]
            squares, found = store.search(points[asking], depth, "faiss", settings)
            able = (found >= 0) & (codes[found] >= 0) & (codes[found] != own[asking, None])
            done = np.flatnonzero(able.any(1))
            first = done, able[done].argmax(1)
            least[asking[done]], rows[asking[done]] = squares[first], found[first]
            deeper[piece] = ~able.any(1) & (found[:, -1] >= 0) & (depth < len(store))
        waiting, depth = waiting[deeper], min(len(store), 8 * depth)
    return least, rows

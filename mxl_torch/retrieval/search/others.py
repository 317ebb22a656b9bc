"""The nearest other items of a set's own items.

For many items they are sought in a few cells of an inverted file, so that the time grows as the
number of rows to the power 1.5.
"""

from collections.abc import Callable

import numpy as np

from mxl_torch._inputs.arrays import Array, pieces
from mxl_torch._runtime.progress import Task
from mxl_torch.retrieval.search import exact
from mxl_torch.retrieval.search.backends import import_faiss

EXACT_ROWS, _PROBES = 20_000, 8
# From some rows and k to the distances and rows of their k nearest others. A distance is infinite
# where too few were found.
NearestOthers = Callable[[Array, int], tuple[Array, Array]]


def nearest_others(
    points: Array, rows: Array, k: int, backend: str
) -> tuple[Array, Array, NearestOthers]:
    """The ``(rows, k)`` distances and neighbours of some rising rows, and the search itself."""
    task = Task("comparing", len(rows), "rows")
    search, order = _searcher(points, backend, backend == "faiss" and len(rows) > EXACT_ROWS)
    order = rows.searchsorted(order[np.isin(order, rows)])
    distances, neighbours = np.empty((len(rows), k)), np.empty((len(rows), k), np.int64)
    for piece in pieces(len(rows), 1, 8192):
        distances[order[piece]], neighbours[order[piece]] = search(rows[order[piece]], k)
        task.advance(piece.stop - piece.start)
    return distances, neighbours, search


def _searcher(points: Array, backend: str, in_cells: bool) -> tuple[NearestOthers, Array]:
    """The search, and an order of the rows in which it finds their cells in the cache."""
    order, index = np.arange(len(points)), None
    if in_cells:
        faiss, cells = import_faiss(), int(3 * len(points) ** 0.5)
        index = faiss.index_factory(points.shape[1], f"IVF{cells},Flat")
        index.cp.niter, index.cp.max_points_per_centroid, index.nprobe = 8, 40, _PROBES
        index.train(points)
        index.add(points)
        lists = index.invlists
        order = np.concatenate(
            [
                faiss.rev_swig_ptr(lists.get_ids(n), lists.list_size(n))
                for n in range(cells)
                if lists.list_size(n)
            ]
        )

    def search(rows: Array, k: int) -> tuple[Array, Array]:
        squares, found = (
            exact.search(points, points[rows], k + 1, backend)
            if index is None
            else index.search(points[rows], k + 1)
        )
        others = np.argsort(found == rows[:, None], kind="stable")[:, :k]
        squares, found = (np.take_along_axis(both, others, 1) for both in (squares, found))
        return np.where(found < 0, np.inf, np.sqrt(squares.clip(0))), found.clip(0)

    return search, order

"""Each item's nearest other items.

On large data they are sought in a few cells of an inverted file, so that the time grows as the
number of rows to the power 1.5.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mxl_torch._inputs.arrays import Array, pieces
from mxl_torch._inputs.stack import Stack
from mxl_torch._runtime.progress import Task
from mxl_torch.retrieval.duplicates.equal_rows import exact_copies, row_hashes
from mxl_torch.retrieval.search import exact
from mxl_torch.retrieval.search.backends import import_faiss

_NEIGHBOURS, _EXACT_ROWS, _PROBES = 16, 20_000, 8
# From some rows and k to the distances and rows of their k nearest others
NearestOthers = Callable[[Array, int], tuple[Array, Array]]


@dataclass(frozen=True)
class Graph:
    """Each distinct point's nearest others.

    Attributes:
        points: The distinct points.
        places: For each given row, its place among those.
        distances: ``(points, k)``, rising. They are infinite where too few were found.
        neighbours: ``(points, k)`` places.
        search: Gives the same for other values of k.
    """

    points: Array
    places: Array
    distances: Array
    neighbours: Array
    search: NearestOthers

    @classmethod
    def of(cls, points: Array, backend: str) -> "Graph":
        first, places = _distinct(points)
        task = Task("comparing", len(first), "rows")
        points = points if len(first) == len(points) else points[first]
        search, order = _searcher(points, backend)
        k = min(_NEIGHBOURS, len(points) - 1)
        distances, neighbours = np.empty((len(points), k)), np.empty((len(points), k), np.int64)
        for piece in pieces(len(points), 1, 8192):
            distances[order[piece]], neighbours[order[piece]] = search(order[piece], k)
            task.advance(piece.stop - piece.start)
        return cls(points, places, distances, neighbours, search)


def _distinct(points: Array) -> tuple[Array, Array]:
    """The first row of each set of equal points, in order, and each row's place among those."""
    leaders = np.arange(len(points))
    signless = Stack([points], lambda rows: rows + 0)  # -0.0 would have another hash than 0.0
    later, first = exact_copies(points, row_hashes(signless), leaders).T
    leaders[later] = first
    first, places = np.unique(leaders, return_inverse=True)
    return first, places


def _searcher(points: Array, backend: str) -> tuple[NearestOthers, Array]:
    """The search, and an order of the rows in which it finds their cells in the cache."""
    order, index = np.arange(len(points)), None
    if backend == "faiss" and len(points) > _EXACT_ROWS:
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

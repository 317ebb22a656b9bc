"""Each item's nearest other items, where equal items count as one."""

from dataclasses import dataclass

import numpy as np

from mxl_torch._inputs.arrays import Array
from mxl_torch._inputs.stack import Stack
from mxl_torch.retrieval.duplicates.equal_rows import exact_copies, row_hashes
from mxl_torch.retrieval.search.others import NearestOthers, nearest_others

_NEIGHBOURS = 16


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
        points = points if len(first) == len(points) else points[first]
        k = min(_NEIGHBOURS, len(points) - 1)
        return cls(points, places, *nearest_others(points, np.arange(len(points)), k, backend))


def _distinct(points: Array) -> tuple[Array, Array]:
    """The first row of each set of equal points, in order, and each row's place among those."""
    leaders = np.arange(len(points))
    signless = Stack([points], lambda rows: rows + 0)  # -0.0 would have another hash than 0.0
    later, first = exact_copies(points, row_hashes(signless), leaders).T
    leaders[later] = first
    first, places = np.unique(leaders, return_inverse=True)
    return first, places

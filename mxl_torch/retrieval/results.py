"""What an index answers."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mxl_torch._inputs.arrays import Array, pieces
from mxl_torch._runtime.progress import Task
from mxl_torch.retrieval.catalogue import Catalogue

_QUERIES = 2**12  # that are searched for between two moves of a progress bar


class Neighbours(NamedTuple):
    """``(queries, k)`` arrays, nearest first.

    Where fewer than k pass ``max_distance`` and the filter, or an approximate index finds fewer,
    the row is -1, the id and label are empty, and the distance is infinite. The label is also empty
    for an item that has none.

    Attributes:
        ids: The items' ids, as text.
        labels: Their classes, as text.
        distances: Not squared. They are the learned ones, unless `Index.distance` says otherwise.
            From words, they are between unit vectors, or NaN if the encoder reads no text.
        rows: The items' places in `Index.ids`, which are their rows until any is removed.
    """

    ids: Array
    labels: Array
    distances: Array
    rows: Array

    def _take(self, columns: Array) -> "Neighbours":
        """For each query, the neighbours at its row of these places."""
        return Neighbours(*(np.take_along_axis(array, columns, 1) for array in self))


class Answers(NamedTuple):
    """What `Index.identify` returns.

    Attributes:
        labels: ``(queries,)`` classes, as text. An empty one means unknown.
        confidence: ``(queries,)``, the chance that the first candidate is right.
        nearest: ``(queries, 1)``: the nearest item that has a label, also for an unknown query.
        calibrated: Whether there was enough data to tell the chances. If not, they are NaN, and
            the candidates are in the order of their distance.
        candidates: ``(queries, top)`` classes, likeliest first; empty where there are no more.
        chances: ``(queries, top)``, the chance that each is right.
        examples: ``(queries, top)``: each candidate's nearest item.
    """

    labels: Array
    confidence: Array
    nearest: Neighbours
    calibrated: bool
    candidates: Array
    chances: Array
    examples: Neighbours

    @property
    def unknown(self) -> Array:
        """``(queries,)``, the chance that a query is of none of its candidates."""
        return (1 - self.chances.sum(1)).clip(0)


def by_piece(
    search: Callable[[Array], tuple[Array, Array]], points: Array, k: int
) -> tuple[Array, Array]:
    """``(points, k)`` squared distances and rows, a piece of the points at a time."""
    squares, rows = np.empty((len(points), k)), np.empty((len(points), k), np.int64)
    task = Task("searching", len(points), "queries")
    for piece in pieces(len(points) if k else 0, 1, _QUERIES):
        squares[piece], rows[piece] = search(points[piece])
        task.advance(piece.stop - piece.start)
    return squares, rows


def neighbours(
    catalogue: Catalogue, squares: Array, rows: Array, limit: float, k: int
) -> Neighbours:
    """What a store found, within a limit on the distance, in ``k`` columns."""
    room = (0, 0), (0, k - rows.shape[1])
    distances = np.sqrt(np.pad(squares, room).clip(0)).astype(np.float32)
    rows = np.pad(rows, room, constant_values=-1)
    found, names = (rows >= 0) & ~(distances > limit), (catalogue.ids, catalogue.labels)
    ids, labels = (np.where(found, text[rows.clip(0)], "") for text in names)
    return Neighbours(ids, labels, np.where(found, distances, np.inf), np.where(found, rows, -1))

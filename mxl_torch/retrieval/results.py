"""What an index answers."""

from typing import NamedTuple

import numpy as np

from mxl_torch._inputs.arrays import Array
from mxl_torch.retrieval.catalogue import Catalogue


class Neighbours(NamedTuple):
    """``(queries, k)`` arrays, nearest first.

    Where fewer than k are within ``max_distance``, or an approximate index finds fewer, the row is
    -1, the id and label are empty, and the distance is infinite. The label is also empty for an
    item that has none.

    Attributes:
        ids: The items' ids, as text.
        labels: Their classes, as text.
        distances: Not squared. They are the learned ones, unless `Index.distance` says otherwise.
        rows: The items' places in `Index.ids`, which are their rows until any is removed.
    """

    ids: Array
    labels: Array
    distances: Array
    rows: Array


class Answers(NamedTuple):
    """What `Index.identify` returns.

    Attributes:
        labels: ``(queries,)`` classes, as text. An empty one means unknown.
        confidence: ``(queries,)``, from 0 to 1: the share of the queries from classes that are not
            in the index that would be farther from it than this query is.
        nearest: ``(queries, 1)``: the nearest item that has a label, also for an unknown query.
        calibrated: Whether the confidence is borne out by classes that the metric did not learn
            from. If not, it is too high, and only puts the queries in order.
    """

    labels: Array
    confidence: Array
    nearest: Neighbours
    calibrated: bool


def neighbours(catalogue: Catalogue, squares: Array, rows: Array, limit: float) -> Neighbours:
    """What a store found, within a limit on the distance."""
    distances = np.sqrt(squares.clip(0)).astype(np.float32)
    found, names = (rows >= 0) & (distances <= limit), (catalogue.ids, catalogue.labels)
    ids, labels = (np.where(found, text[rows.clip(0)], "") for text in names)
    return Neighbours(ids, labels, np.where(found, distances, np.inf), np.where(found, rows, -1))

"""The distances that are compared, each as a map to where it is Euclidean."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from mxl_torch._inputs.arrays import Array, Rows, pieces
from mxl_torch._inputs.stack import Stack
from mxl_torch.comparison.entries import Entry
from mxl_torch.data import Dataset
from mxl_torch.data.images.tuning.tuned import first_half
from mxl_torch.metric import Metric
from mxl_torch.retrieval.scoring import ranking
from mxl_torch.retrieval.scoring.search import Search

Place = Callable[[Array], Array]


@dataclass(frozen=True)
class Distance:
    """One row of the table: a search, and the map that will ``place`` its signatures.

    ``form`` is a metric's, or a plain distance's name. A ``named`` one is an entry of the caller's.
    """

    title: str
    search: Search
    place: Place
    form: str
    metric: Metric | None = None
    named: bool = False

    def points(self, side: Dataset) -> Rows:
        """The search's queries or items, placed. Many go through the map only as they are taken."""
        rows = side.signatures
        is_large = rows.shape[0] * rows.shape[1] > ranking.HELD
        return Stack([rows], self.place) if is_large else self.place(rows[:])


def distances_of(entries: list[Entry], plain: str) -> dict[str, Distance]:
    """Those of each entry. A named one without a metric is under the ``plain`` distance.

    Metrics come after the plain distances on the first one's signatures.
    """
    first = _all_of(entries[0])
    if entries[0].name is None:
        return first
    named: dict[Any, Distance] = {
        entry.name: replace(
            _all_of(entry)["learned" if entry.metric else plain], title=str(entry.name), named=True
        )
        for entry in entries
    }
    before = {}
    for name in ("euclidean", "cosine") if all(entry.metric for entry in entries) else ():
        distance = first[name]
        while name in named:
            name = f"plain {name}"
        before[name] = replace(distance, title=name.capitalize())
    return before | named


def _all_of(entry: Entry) -> dict[str, Distance]:
    """The two plain distances, and any learned one. Before a tuned one comes the frozen metric."""
    search, metric = entry.search, entry.metric
    found = {
        "euclidean": Distance("Euclidean", search, np.asarray, "euclidean"),
        "cosine": Distance("Cosine", search, _unit_rows, "cosine"),
    }
    if metric is None:
        return found
    if metric._frozen:
        frozen = Metric._of(metric._frozen)
        found["frozen"] = Distance("Frozen", search, frozen.transform, frozen.form)
        found = {
            name: replace(one, place=partial(_of_frozen, one.place)) for name, one in found.items()
        }
    title = "Tuned" if metric._frozen else "Learned"
    return found | {"learned": Distance(title, search, metric.transform, metric.form, metric)}


def _of_frozen(place: Place, signatures: Array) -> Array:
    return place(first_half(signatures))


def _unit_rows(signatures: Rows) -> Array:
    """Rows whose Euclidean order is the cosine's. A zero row is at a right angle to all others."""
    result = np.empty((len(signatures), signatures.shape[1] + 1))
    for piece in pieces(len(signatures), signatures.shape[1], 2**17):
        rows, given = result[piece], signatures[piece].astype(float)
        largest = np.abs(given).max(1, keepdims=True)
        np.divide(given, np.where(largest, largest, 1), out=rows[:, :-1])
        rows[:, -1:] = largest == 0
        rows /= np.sqrt(np.einsum("ij,ij->i", rows, rows))[:, None]
    return result

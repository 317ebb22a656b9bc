"""The distances that are compared, each as a map to where it is Euclidean."""

from collections.abc import Callable
from functools import partial

import numpy as np

from mxl_torch._inputs.arrays import Array, Rows, pieces
from mxl_torch._inputs.stack import Stack
from mxl_torch.data.images.tuning.tuned import first_half
from mxl_torch.metric import Metric
from mxl_torch.retrieval.scoring import ranking

Place = Callable[[Array], Array]


def distances_of(metric: Metric | None) -> dict[str, Place]:
    """The two plain distances, and any learned one. Before a tuned one comes the frozen metric."""
    if metric and metric._frozen:
        frozen = distances_of(Metric._of(metric._frozen))
        frozen["frozen"] = frozen.pop("learned")
        places = {name: partial(_of_frozen, place) for name, place in frozen.items()}
        return {**places, "learned": metric.transform}
    plain: dict[str, Place] = {"euclidean": np.asarray, "cosine": _unit_rows}
    return plain | ({"learned": metric.transform} if metric else {})


def _of_frozen(place: Place, signatures: Array) -> Array:
    return place(first_half(signatures))


def placed(rows: Rows, place: Place) -> Rows:
    """The rows after such a map. Many go through it only as they are taken."""
    return Stack([rows], place) if rows.shape[0] * rows.shape[1] > ranking.HELD else place(rows[:])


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

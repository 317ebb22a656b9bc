"""Filling a store of any kind, from signatures or from a file's contents."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from mxl_torch._inputs.arrays import Array, Rows, pieces
from mxl_torch._inputs.stack import Stack
from mxl_torch._maps.projection import Projection
from mxl_torch._runtime.progress import Task, portion
from mxl_torch.retrieval.projection import searchable
from mxl_torch.retrieval.search.expanded import Expanded
from mxl_torch.retrieval.search.stores import Approximate, Exact

Store = Exact | Approximate | Expanded
_ITEMS = 2**16  # that are added between two moves of a progress bar


def built(signatures: Rows, projection: Projection, factory: str, expand: int) -> Store:
    """The signatures' points, made a piece at a time. A compressed index never has them all."""
    count, width = len(signatures), projection.rank

    def blocks() -> Iterator[tuple[slice, Array]]:
        task = Task("indexing", count, "rows", 0.1 if expand else 0.95)
        for piece in pieces(count, max(256, projection.dim, width), 256 * _ITEMS):
            yield piece, searchable(signatures[piece], projection)
            task.advance(piece.stop - piece.start)

    if factory == "Flat" or expand:
        points = np.empty((count, width), np.float32)
        for piece, block in blocks():
            points[piece] = block
        if not expand:
            return Exact(points)
        unit = projection.form != "linear" or factory.lstrip().startswith("L2norm")
        with portion(0.8):
            return Expanded.of(points, expand, unit, factory)
    return Approximate.of(
        (count, width),
        factory,
        lambda rows: searchable(Stack([signatures], order=rows), projection),
        (block for _, block in blocks()),
    )


def contents(store: Store) -> tuple[dict[str, Array], dict[str, Any]]:
    """The arrays that a file keeps of it, and its part of the header."""
    header = {"expansion": {"unit": store.expansion.unit}} if isinstance(store, Expanded) else {}
    return store.arrays(), header


def restored(arrays: dict[str, Array], header: dict[str, Any]) -> Store:
    items, flat = arrays["items"], header["factory"] == "Flat"
    store = Exact(items) if flat else Approximate.restored(items, arrays.get("keys"))
    if "expansion" in header:
        return Expanded.restored(arrays, store, header["expansion"]["unit"])
    return store

"""The one answer to "does this item match this query?", for training and for scoring alike."""

from typing import Protocol

import numpy as np

from mxl_torch.inputs import Array


class Relevance(Protocol):
    """Which items match which queries. Both go by their row numbers."""

    def matches(self, queries: Array, items: Array | slice = ...) -> Array:
        """``(q, k)`` booleans for ``(q,)`` queries.

        ``items`` is ``(k,)`` or a slice if the queries share them, and otherwise ``(q, k)``.
        """

    def counts(self) -> Array:
        """For each query, how many items match it."""


class SameClass:
    """An item matches the queries of its class. Classes are numbered from 0.

    Without ``item_codes``, the queries are the items too, and each matches itself.
    """

    def __init__(self, query_codes: Array, item_codes: Array | None = None) -> None:
        self._queries = query_codes.astype(np.int32)
        self._items = self._queries if item_codes is None else item_codes.astype(np.int32)

    def matches(self, queries: Array, items: Array | slice = slice(None)) -> Array:
        return self._queries[queries, None] == self._items[items]

    def counts(self) -> Array:
        return np.bincount(self._items, minlength=self._queries.max() + 1)[self._queries]

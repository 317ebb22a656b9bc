"""A store whose items and queries are drawn towards their nearest items."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from mxl_torch._inputs.arrays import Array, pieces
from mxl_torch.retrieval.search import codes, exact
from mxl_torch.retrieval.search.expansion import Expansion, unit_length
from mxl_torch.retrieval.search.stores import Approximate, Exact, Search

# An approximate store's candidates for a query's k nearest items, in multiples of k
_CANDIDATES = 4


@dataclass
class Expanded:
    """The ``expansion``, and a store of what its points become.

    An approximate store cannot change an item, so it drops that and adds it again. ``rows`` has the
    row of each of the store's items.
    """

    expansion: Expansion
    drawn: Exact | Approximate
    rows: Array

    @classmethod
    def of(cls, points: Array, k: int, unit: bool, factory: str) -> "Expanded":
        expansion = Expansion.of(unit_length(points) if unit else points, k, unit)
        drawn, rows = expansion.items(), np.arange(len(points))
        if factory == "Flat":
            return cls(expansion, Exact(drawn), rows)
        blocks = (drawn[piece] for piece in pieces(len(drawn), 1, 2**16))
        return cls(expansion, Approximate.of(drawn.shape, factory, drawn.__getitem__, blocks), rows)

    @classmethod
    def restored(
        cls, arrays: dict[str, Array], drawn: Exact | Approximate, unit: Any
    ) -> "Expanded":
        points, squares, neighbours, rows = (
            arrays[f"expansion.{name}"] for name in ("points", "squares", "neighbours", "rows")
        )
        return cls(Expansion(points, squares, neighbours, bool(unit)), drawn, rows)

    def __len__(self) -> int:
        return len(self.rows)

    def scaled(self, points: Array) -> Array:
        """Points as they are to be set beside the expansion's own."""
        return unit_length(points) if self.expansion.unit else points

    def search(self, points: Array, k: int, backend: str, settings: str) -> tuple[Array, Array]:
        """Squared distances between drawn points, and rows, each ``(points, k)``."""
        return self._search(self.drawn.search, points, k, backend, settings)

    def among(self, rows: Array) -> Search:
        """The search of these rows alone. A query is still drawn towards any of the items."""
        return partial(self._search, self.drawn.among(np.flatnonzero(np.isin(self.rows, rows))))

    def _search(
        self, search: Search, points: Array, k: int, backend: str, settings: str
    ) -> tuple[Array, Array]:
        points = self.scaled(points)
        moved = self.expansion.queries(points, *self._nearest(points, backend, settings))
        squares, places = search(moved, k, backend, settings)
        return squares, np.where(places < 0, -1, self.rows[places])

    def _nearest(self, points: Array, backend: str, settings: str) -> tuple[Array, Array]:
        """Among the points as they were given."""
        given, k = self.expansion.points, min(self.expansion.k, len(self))
        if isinstance(self.drawn, Exact):
            return exact.search(given, points, k, backend)
        _, places = self.drawn.search(points, min(_CANDIDATES * k, len(self)), backend, settings)
        asking, rows = np.arange(len(points)).repeat(places.shape[1]), self.rows[places]
        squares = exact.squared_gaps(points, asking, given, rows.ravel()).reshape(rows.shape)
        squares[places < 0] = np.inf
        order = np.lexsort((rows, squares))[:, :k]
        return np.take_along_axis(squares, order, 1), np.take_along_axis(rows, order, 1)

    def points_of(self, rows: Array) -> Array | None:
        return self.expansion.points[rows]

    def add(self, points: Array) -> None:
        self._become(*self.expansion.extended(self.scaled(points)), self.rows)

    def keep(self, kept: Array) -> None:
        rows = np.where(kept, kept.cumsum() - 1, -1)[self.rows]
        self._become(*self.expansion.reduced(kept), rows)

    def _become(self, expansion: Expansion, changed: Array, rows: Array) -> None:
        """``rows`` has the new row of each stored item, or -1."""
        fresh = expansion.items(changed) if len(changed) else expansion.points[:0]
        valid = (rows >= 0) & ~np.isin(rows, changed)
        if isinstance(self.drawn, Exact):
            points = np.empty_like(expansion.points)
            points[rows[valid]], points[changed] = self.drawn.points[valid], fresh
            self.drawn, self.rows = Exact(points), np.arange(len(points))
        elif codes.is_wasteful(self.drawn.index, int(valid.sum())):
            self.rows = np.arange(len(expansion.points))
            self.drawn = self.drawn.refilled(expansion.items() if len(self.rows) else fresh)
        else:
            if len(changed):
                self.drawn.add(fresh)  # first, since some kinds refuse
            self.drawn.keep(np.r_[valid, np.ones(len(changed), bool)])
            self.rows = np.r_[rows[valid], changed]
        self.expansion = expansion

    def arrays(self) -> dict[str, Array]:
        """What a file keeps of it."""
        own = {name: getattr(self.expansion, name) for name in ("points", "squares", "neighbours")}
        own["rows"] = self.rows
        return self.drawn.arrays() | {f"expansion.{name}": array for name, array in own.items()}

    def holds(self, count: int, width: int) -> bool:
        near = self.expansion.neighbours
        return (
            self.drawn.holds(count, width)
            and Exact(self.expansion.points).holds(count, width)
            and near.ndim == 2
            and near.shape == self.expansion.squares.shape == (count, near.shape[1] or 1)
            and near.dtype == self.rows.dtype == np.int64
            and bool(((near >= 0) & (near < count)).all())
            and np.array_equal(np.sort(self.rows), np.arange(count))
        )

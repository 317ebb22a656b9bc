"""Where an index keeps its points: in an array, or in one of faiss's approximate indexes."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mxl_torch._inputs.arrays import Array, pieces
from mxl_torch.retrieval.duplicates.equal_rows import row_hashes
from mxl_torch.retrieval.search import approximate, codes, exact, parameters
from mxl_torch.retrieval.search.backends import nearest

# From points, k, a backend and faiss's parameters to ``(points, k)`` squared distances and rows. A
# row is -1 where nothing was found.
Search = Callable[[Array, int, str, str], tuple[Array, Array]]
_FEW = 2**23  # numbers, which are gone through more quickly than a filtered index is


def _of_rows(search: Search, rows: Array) -> Search:
    """A search of some rows, as one that gives their numbers among all."""

    def renumbered(points: Array, k: int, backend: str, settings: str) -> tuple[Array, Array]:
        squares, places = search(points, k, backend, settings)
        return squares, np.where(places < 0, -1, rows[places])

    return renumbered


@dataclass
class Exact:
    """The points themselves."""

    points: Array

    def __len__(self) -> int:
        return len(self.points)

    def search(self, points: Array, k: int, backend: str, settings: str) -> tuple[Array, Array]:
        if settings:
            raise ValueError(f"an exact index takes no search parameters, got {settings!r}")
        return exact.search(self.points, points, k, backend)

    def among(self, rows: Array) -> Search:
        """The search of these rising rows alone."""
        return _of_rows(Exact(self.points[rows]).search, rows)

    def points_of(self, rows: Array) -> Array | None:
        return self.points[rows]

    def add(self, points: Array) -> None:
        self.points = np.concatenate([self.points, points])

    def keep(self, kept: Array) -> None:
        """Drop the rows where a mask is false."""
        self.points = self.points[kept]

    def arrays(self) -> dict[str, Array]:
        """What a file keeps of it."""
        return {"items": self.points}

    def holds(self, count: int, width: int) -> bool:
        """Whether it is a sound store of so many points."""
        return self.points.shape == (count, width) and self.points.dtype == np.float32


@dataclass
class Approximate:
    """A faiss index, and the number by which it knows each row.

    In a graph, equal items would link only to each other and trap the searches, so they share a
    number. With ``is_part``, the rows are just some of the index's.
    """

    index: Any
    keys: Array
    is_part: bool = False

    @classmethod
    def of(
        cls,
        shape: tuple[int, int],
        factory: str,
        points_of: Callable[[Array], Array],
        blocks: Iterable[Array],
    ) -> "Approximate":
        """Trained on the points of some rows, and filled from the blocks."""
        store = cls(approximate.trained(shape, factory, points_of), np.zeros(0, np.int64))
        store.fill(
            [np.concatenate([*blocks])] if approximate.ALL_AT_ONCE.search(factory) else blocks
        )
        return store

    @classmethod
    def restored(cls, items: Array, keys: Array | None) -> "Approximate":
        index = approximate.from_bytes(items)
        return cls(index, np.arange(index.ntotal) if keys is None else keys)

    def __len__(self) -> int:
        return len(self.keys)

    @cached_property
    def _by_key(self) -> tuple[Array, Array]:
        """The rows in the order of their keys, and where each key's begin there, from key -1."""
        counts = np.bincount(self.keys + 1, minlength=1)
        return self.keys.argsort(kind="stable"), np.r_[0, counts.cumsum(), len(self)]

    def _become(self, index: Any, keys: Array) -> None:
        self.index, self.keys = index, keys
        vars(self).pop("_by_key", None)

    def search(self, points: Array, k: int, backend: str, settings: str) -> tuple[Array, Array]:
        total, effort = self.index.ntotal, self.index.ntotal / len(self) if self.is_part else 1
        squares, rows = np.empty((len(points), k), np.float32), np.empty((len(points), k), np.int64)
        waiting, depth = np.arange(len(points)), min(k, total)
        while len(waiting):
            search = parameters.searcher(self.index, settings, self._selector, effort)
            # A filter can leave nothing in the lists that were probed, or near the graph's path.
            can_widen, again = self.is_part and effort < total, np.zeros(len(waiting), bool)
            for piece in pieces(len(waiting), depth):
                asking = waiting[piece]
                found, keys = search(points[asking], depth)
                squares[asking], rows[asking] = self._rows(found, keys, k)
                can_deepen = (keys[:, -1] >= 0) & (depth < total)
                again[piece] = (rows[asking, -1] < 0) & (can_deepen | can_widen)
            waiting, depth, effort = waiting[again], min(total, 4 * depth + 8), 4 * effort
        return squares, rows

    @cached_property
    def _selector(self) -> Array | None:
        """A bit for each key, as faiss's selector takes them."""
        return np.packbits(np.bincount(self.keys) > 0, bitorder="little") if self.is_part else None

    def _rows(self, squares: Array, keys: Array, k: int) -> tuple[Array, Array]:
        """The first k rows that have each query's keys. A key can have none, or several."""
        order, starts = self._by_key
        places = (keys + 1).clip(max=len(starts) - 2)
        counts = starts[places + 1] - starts[places]
        taken = np.diff(counts.cumsum(1).clip(max=k), axis=1, prepend=0).ravel()
        cells = np.arange(keys.size).repeat(taken)
        within = np.arange(len(cells)) - (taken.cumsum() - taken)[cells]
        is_filled = np.arange(k) < counts.sum(1, keepdims=True)
        found, rows = np.full(is_filled.shape, np.inf), np.full(is_filled.shape, -1)
        found[is_filled] = squares.ravel()[cells]
        rows[is_filled] = order[starts[places.ravel()[cells]] + within]
        return found, rows

    def among(self, rows: Array) -> Search:
        """The search of these rising rows alone. A few are read back and compared one by one."""
        index, keys = self.index, self.keys[rows]
        if len(rows) * index.d > _FEW or (items := codes.decoded(index, keys)) is None:
            return _of_rows(Approximate(index, keys, is_part=True).search, rows)

        def search(points: Array, k: int, *_: str) -> tuple[Array, Array]:
            points = approximate.transformed(index, points)
            found = nearest(points, items, k, "faiss")[1]
            squares = exact.squared_gaps(
                points, np.arange(len(points)).repeat(k), items, found.ravel()
            )
            order = np.lexsort((found, squares := squares.reshape(found.shape)))
            return np.take_along_axis(squares, order, 1), np.take_along_axis(found, order, 1)

        return _of_rows(search, rows)

    def points_of(self, rows: Array) -> Array | None:
        """As far as the index has kept them; None if it cannot give any back."""
        points = codes.decoded(self.index, self.keys[rows])
        return points if points is None else approximate.untransformed(self.index, points)

    def fill(self, blocks: Iterable[Array]) -> None:
        """Put these points in an empty store."""
        seen: dict[int, int] = {}
        for points in blocks:
            self._add(points, seen)

    def add(self, points: Array) -> None:
        seen = {}
        if len(self) and approximate.is_graph(self.index):
            squares, rows = (found[:, 0] for found in self.search(points, 1, "faiss", ""))
            pairs = row_hashes(points)[squares == 0], self.keys[rows[squares == 0]]
            seen = dict(zip(*(side.tolist() for side in pairs), strict=True))
        self._add(points, seen)

    def _add(self, points: Array, seen: dict[int, int]) -> None:
        """``seen`` has the key for the hash of each point that a graph is known to have."""
        first = max(self.index.ntotal, self.keys.max(initial=-1) + 1)
        keys = fresh = np.arange(first, first + len(points))
        if approximate.is_graph(self.index):
            hashes, offset = row_hashes(points).tolist(), first - len(seen)
            keys = np.array([seen.setdefault(one, offset + len(seen)) for one in hashes])
            distinct, places = np.unique(keys, return_index=True)
            fresh, points = distinct[distinct >= first], points[places[distinct >= first]]
        if len(fresh):
            approximate.add(self.index, points, fresh)
        self._become(self.index, np.r_[self.keys, keys])

    def keep(self, kept: Array) -> None:
        """Drop the rows where a mask is false, and erase their vectors."""
        self._become(*codes.erased(self.index, self.keys[kept]))

    def refilled(self, points: Array) -> "Approximate":
        """A store of the same kind with these points."""
        store = replace(self, index=approximate.emptied(self.index), keys=self.keys[:0])
        store.fill([points] if len(points) else [])
        return store

    def arrays(self) -> dict[str, Array]:
        """What a file keeps of it. Without ``keys``, faiss's numbers are the rows."""
        plain = np.array_equal(self.keys, np.arange(self.index.ntotal))
        return {"items": approximate.to_bytes(self.index)} | ({} if plain else {"keys": self.keys})

    def holds(self, count: int, width: int) -> bool:
        keys = self.keys
        if keys.shape != (count,) or keys.dtype != np.int64 or keys.min(initial=0) < 0:
            return False
        return bool(self.index.d == width and self.index.ntotal >= len(np.unique(keys)))

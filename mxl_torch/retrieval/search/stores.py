"""Where an index keeps its points: in an array, or in one of faiss's approximate indexes."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mxl_torch._inputs.arrays import Array, pieces
from mxl_torch.retrieval.search import approximate, exact, parameters


@dataclass
class Exact:
    """The points themselves."""

    points: Array

    def __len__(self) -> int:
        return len(self.points)

    def search(self, points: Array, k: int, backend: str, settings: str) -> tuple[Array, Array]:
        """Squared distances and rows, each ``(points, k)``."""
        if settings:
            raise ValueError(f"an exact index takes no search parameters, got {settings!r}")
        return exact.search(self.points, points, k, backend)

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
    """A faiss index, and the rising number by which it knows each row.

    Most kinds cannot remove an item. They go on finding it, and it is left out of their results.
    """

    index: Any
    keys: Array

    @classmethod
    def restored(cls, items: Array, keys: Array | None) -> "Approximate":
        index = approximate.from_bytes(items)
        return cls(index, np.arange(index.ntotal) if keys is None else keys)

    def __len__(self) -> int:
        return len(self.keys)

    def search(self, points: Array, k: int, backend: str, settings: str) -> tuple[Array, Array]:
        """Squared distances and rows; a row is -1 where nothing was found."""
        search, total = parameters.searcher(self.index, settings), self.index.ntotal
        squares, rows = np.empty((len(points), k), np.float32), np.empty((len(points), k), np.int64)
        waiting, depth = np.arange(len(points)), k if total == len(self) else min(total, 2 * k + 8)
        while len(waiting):
            short = np.zeros(len(waiting), bool)
            for piece in pieces(len(waiting), depth):
                asking = waiting[piece]
                found, keys = search(points[asking], depth)
                places = self.keys.searchsorted(keys).clip(max=len(self) - 1)
                places[self.keys[places] != keys] = -1
                order = np.argsort(places < 0, kind="stable")[:, :k]
                squares[asking] = np.take_along_axis(found, order, 1)
                rows[asking] = np.take_along_axis(places, order, 1)
                short[piece] = (rows[asking, -1] < 0) & (keys[:, -1] >= 0) & (depth < total)
            waiting, depth = waiting[short], min(total, 4 * depth)
        return squares, rows

    def points_of(self, rows: Array) -> Array | None:
        """As far as the index has kept them; None if it cannot give any back."""
        return approximate.reconstructed(self.index, self.keys[rows])

    def add(self, points: Array) -> None:
        first = max(self.index.ntotal, self.keys.max(initial=-1) + 1)
        keys = np.arange(first, first + len(points))
        approximate.add(self.index, points, keys)
        self.keys = np.r_[self.keys, keys]

    def keep(self, kept: Array) -> None:
        approximate.remove(self.index, self.keys[~kept])
        self.keys = self.keys[kept]
        wasteful = self.index.ntotal > 2 * len(self)
        if wasteful and (fresh := approximate.rebuilt(self.index, self.keys)) is not None:
            self.index, self.keys = fresh, np.arange(len(self))

    def arrays(self) -> dict[str, Array]:
        """What a file keeps of it. Without ``keys``, faiss's numbers are the rows."""
        plain = self.index.ntotal == len(self) == self.keys.max(initial=-1) + 1
        return {"items": approximate.to_bytes(self.index)} | ({} if plain else {"keys": self.keys})

    def holds(self, count: int, width: int) -> bool:
        if self.keys.shape != (count,) or (np.diff(self.keys, prepend=-1) <= 0).any():
            return False
        return bool(self.index.d == width and self.index.ntotal >= count)

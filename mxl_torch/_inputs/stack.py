"""Rows that are read only as they are taken: from several arrays, or from one in another form."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray


class Stack:
    """The rows of one array and then those of the next, without joining them in memory.

    Indexing gives a new array, as for NumPy's ``rows[index]``. ``np.asarray`` gives all the rows.

    Args:
        parts: Anything with a ``shape`` that row numbers can index, all of one width.
        convert: Makes an array of the rows that are taken from a part.
        order: The rows to keep, numbered through all the parts; by default, all.
    """

    ndim = 2

    def __init__(
        self,
        parts: Sequence[Any],
        convert: Callable[[Any], NDArray[Any]] = np.asarray,
        order: NDArray[Any] | None = None,
    ) -> None:
        self.parts, self._convert, self._order = list(parts), convert, order
        self._starts = np.cumsum([0, *(part.shape[0] for part in parts)])
        firsts = [convert(part[:1]) for part in parts]
        self.dtype = np.result_type(*{first.dtype for first in firsts})
        self.shape = (int(self._starts[-1]) if order is None else len(order), firsts[0].shape[1])

    def __len__(self) -> int:
        return self.shape[0]

    def __repr__(self) -> str:
        return f"Stack(shape={self.shape}, dtype={self.dtype})"

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        if copy is False:
            raise ValueError("these rows cannot be joined without a copy")
        return np.asarray(self[:], dtype)

    def __getitem__(self, index: Any) -> NDArray[Any]:
        if isinstance(index, tuple):
            rows = self[index[0]]
            return rows[(*[slice(None)] * (rows.ndim - 1), *index[1:])]
        if isinstance(index, slice) and index.step is None and self._order is None:
            return self._run(*index.indices(len(self))[:2])
        numbers = self._numbers(index)
        flat = numbers.ravel()
        taken = np.empty((len(flat), self.shape[1]), self.dtype)
        order = flat.argsort(kind="stable")
        edges = flat[order].searchsorted(self._starts)
        for part in np.flatnonzero(np.diff(edges)):
            places = order[edges[part] : edges[part + 1]]
            taken[places] = self._convert(self.parts[part][flat[places] - self._starts[part]])
        return taken.reshape(*numbers.shape, self.shape[1])

    def _run(self, start: int, stop: int) -> NDArray[Any]:
        """Consecutive rows, which need no sorting into parts."""
        taken = np.empty((max(0, stop - start), self.shape[1]), self.dtype)
        edges = self._starts.clip(start, stop)
        for part in np.flatnonzero(np.diff(edges)):
            low, high = edges[part : part + 2].tolist()
            offset = int(self._starts[part])
            block = self.parts[part][low - offset : high - offset]
            taken[low - start : high - start] = self._convert(block)
        return taken

    def only(self, index: Any) -> "Stack":
        """Some of the rows, still unread."""
        return Stack(self.parts, self._convert, self._numbers(index))

    def _numbers(self, index: Any) -> NDArray[Any]:
        """An index as row numbers through all the parts."""
        if isinstance(index, slice):
            rows = np.arange(*index.indices(len(self)))
        elif (rows := np.asarray(index)).dtype == bool:
            rows = np.arange(len(self))[rows]
        elif rows.size and not -len(self) <= rows.min() <= rows.max() < len(self):
            raise IndexError(f"a row number is out of range for {len(self):,} rows")
        else:
            rows = np.asarray(rows.astype(np.int64) % len(self))
        return rows if self._order is None else np.asarray(self._order[rows])

"""Which of some items, or files, each name in a table stands for."""

import re
from collections import defaultdict
from functools import cached_property

import numpy as np

from mxl_torch._inputs.arrays import Array, cell_text
from mxl_torch.data.images.decoding import is_image_name
from mxl_torch.data.tables.table import Table

_Ending = tuple[str, ...]
_SAMPLE = 500  # cells of a column, to see whether it names the items


class Names:
    """The items' ``ids``, and any ``files``, whose folders tell apart what the ids leave open.

    A name finds its item with or without the suffix, and from whichever folder it starts.
    """

    def __init__(self, ids: Array, files: Array | None = None) -> None:
        self._ids, self._paths = ids, ids if files is None else files

    @cached_property
    def _exact(self) -> dict[str, int]:
        return {name: row for row, name in enumerate(self._ids.tolist())}

    @cached_property
    def _endings(self) -> dict[_Ending, list[int]]:
        rows = defaultdict(list)
        for row, path in enumerate(self._paths.tolist()):
            for ending in {one for form in _forms(path) for one in _endings(form)}:
                rows[ending].append(row)
        return rows

    def _found(self, name: str) -> tuple[int, int]:
        """The one row whose path ends most like the name, or -1; and how many parts agree."""
        if name in self._exact:
            return self._exact[name], len(_forms(name)[0]) + 1
        forms = _forms(name)
        for start in range(len(forms[0])):
            if rows := next(
                filter(None, (self._endings.get(form[start:]) for form in forms)), None
            ):
                return rows[0] if len(rows) == 1 else -1, len(forms[0]) - start
        return -1, 0

    def rows(self, names: list[str]) -> Array:
        """Each name's item, or -1."""
        rows, agreed = np.array([self._found(name) for name in names], int).reshape(-1, 2).T
        # A table can also list files elsewhere, which are named like some of these.
        best = np.zeros(len(self._ids) + 1, int)
        np.maximum.at(best, rows, agreed)
        in_folders = np.array([bool(re.search(r"[/\\]", name)) for name in names], bool)
        least = 2 if (agreed[in_folders & (rows >= 0)] > 1).any() else 1
        return np.where((agreed == best[rows]) & (agreed >= least * in_folders), rows, -1)

    def column(self, table: Table, columns: list[int]) -> int | None:
        """That which names the most items, if any does. Of equals, it is the first."""

        def named(column: int) -> int:
            if table.kind(column) == "vector":
                return 0
            cells = table.columns[column][:: 1 + len(table) // _SAMPLE].tolist()
            found = set(self.rows(names := list(map(cell_text, cells))).tolist()) - {-1}
            # Numbers that repeat are a detail, such as a size, and meet a name only by chance.
            is_detail = table.kind(column) == "number" and 2 * len(set(names)) < len(names)
            return 0 if is_detail else len(found)

        counts = {column: named(column) for column in columns}
        return max(counts, key=counts.__getitem__) if any(counts.values()) else None


def _forms(name: str) -> list[_Ending]:
    """A path's parts, and the same without the suffix of an image or a vector's file."""
    parts = tuple(part for part in re.split(r"[/\\]", cell_text(name)) if part not in ("", "."))
    if parts and (is_image_name(last := parts[-1]) or last.endswith((".npy", ".pt", ".pth"))):
        return [parts, (*parts[:-1], last.rpartition(".")[0])]
    return [parts]


def _endings(parts: _Ending) -> list[_Ending]:
    return [parts[start:] for start in range(len(parts))]

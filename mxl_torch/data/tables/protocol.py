"""The columns of open-metric-learning's table, which say what searches what."""

import re
from typing import Any

import numpy as np

from mxl_torch._inputs.arrays import Array
from mxl_torch.data.tables.table import Table

_ROLES = np.array(["", "query", "gallery", "both"])
_FLAGS = dict.fromkeys(["true", "1", "1.0", "yes"], True) | dict.fromkeys(
    ["false", "0", "0.0", "no", "", "nan", "none", "na"], False
)


def read(table: Table, ignored: set[int]) -> tuple[dict[str, Any], list[int]]:
    """What the table says of the rows' roles and groups, and the columns that say it."""
    places = {re.sub(r"[\W_]", "", name).casefold(): n for n, name in enumerate(table.names)}

    def find(*names: str) -> list[int]:
        found = [places.get(name.replace("_", "")) for name in names]
        columns = [column for column in found if column is not None and column not in ignored]
        return columns if len(columns) == len(names) else []

    if not (flags := find("is_query", "is_gallery")):
        return {}, []
    known = {"roles": _ROLES[_flags(table, flags[0]) + 2 * _flags(table, flags[1])]}
    if sequence := find("sequence"):
        known["groups"] = table.text(sequence[0], blanks=True)
    return known, [*flags, *sequence, *find("category")]


def _flags(table: Table, column: int) -> Array:
    cells = table.text(column, blanks=True).tolist()
    for row, cell in enumerate(cells):
        if cell.lower() not in _FLAGS:
            raise ValueError(f"{table.locate(row, column)}: {cell!r} is neither True nor False")
    return np.array([_FLAGS[cell.lower()] for cell in cells], int)

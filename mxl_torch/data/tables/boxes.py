"""The columns of a table that say which part of each picture is meant."""

import re
from collections import Counter
from collections.abc import Collection

import numpy as np

from mxl_torch._inputs.arrays import Array
from mxl_torch._runtime.arguments import argument
from mxl_torch.data.tables.table import Table

_PREFIX = re.compile(r"^(b?box|bb|boundingbox|crop|roi)(?=.)")
_SIZE = "w|width", "h|height"
# The names of four columns, and what takes their values to left, top, right and bottom.
_SPELLINGS = [
    (("xmin|minx|left", "ymin|miny|top", "xmax|maxx|right", "ymax|maxy|bottom"), [[1, 0], [0, 1]]),
    (("x1", "y1", "x2", "y2"), [[1, 0], [0, 1]]),
    (("x0", "y0", "x1", "y1"), [[1, 0], [0, 1]]),
    (
        ("xc|cx|xcent(er|re)|cent(er|re)x", "yc|cy|ycent(er|re)|cent(er|re)y", *_SIZE),
        [[1, 1], [-0.5, 0.5]],
    ),
    (("x[01]?|xmin|left", "y[01]?|ymin|top", *_SIZE), [[1, 1], [0, 1]]),
]


def read(table: Table, columns: Collection[int]) -> Array | None:
    """Each row's left, top, right and bottom, or NaN, if some of these columns hold those."""
    plain = {column: re.sub(r"[\W_]", "", table.names[column]).casefold() for column in columns}
    # Beside bbox_w, a column named width is the whole picture's.
    names = {
        c: _PREFIX.sub("", plain[c])
        for c in sorted(plain, key=lambda c: not _PREFIX.match(plain[c]))
    }
    for patterns, weights in _SPELLINGS:
        found = [[c for c, name in names.items() if re.fullmatch(one, name)] for one in patterns]
        if all(found):
            values = np.stack([_edges(table, column) for column, *_ in found], 1)
            gaps = np.isnan(values)
            for row, place in np.argwhere(gaps & ~gaps.all(1, keepdims=True)):
                raise ValueError(f"{table.locate(row, found[place][0])}: the box lacks this number")
            return values @ np.kron(np.array(weights), np.eye(2))
    for column in (c for c in columns if re.match(r"b?box|boundingbox", plain[c])):
        raise ValueError(
            f"{table.path}: it is not clear how {table.names[column]!r} gives a box; give four "
            "columns named xmin, ymin, xmax and ymax, or x, y, width and height, or use whole "
            f"pictures with {argument('ignore', table.names[column])}"
        )
    return None


def numbered(ids: Array) -> Array:
    """Ids that several boxes share, each with its box's number, as in ``shelf.jpg#2``."""
    counts, seen, names = Counter(ids.tolist()), Counter[str](), []
    for name in ids.tolist():
        seen[name] += 1
        names.append(f"{name}#{seen[name]}" if counts[name] > 1 else name)
    return np.array(names)


def _edges(table: Table, column: int) -> Array:
    edges = []
    for row, cell in enumerate(table.text(column, blanks=True).tolist()):
        try:
            edges.append(float(cell.replace(",", ".") or "nan"))
        except ValueError as error:
            raise ValueError(f"{table.locate(row, column)}: {cell!r} is not a number") from error
    return np.where(np.isfinite(edges), edges, np.nan)

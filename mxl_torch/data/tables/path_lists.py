"""Lists without a header whose lines have an image's path and then its label."""

import re
from itertools import dropwhile

import numpy as np

from mxl_torch._runtime.arguments import argument
from mxl_torch.data.images.decoding import is_image_name
from mxl_torch.data.options import Options
from mxl_torch.data.tables.delimited import TEXT, Row, Sheet
from mxl_torch.data.tables.table import Table

_FRACTION = re.compile(r"[-+]?\d*[.,]\d*[1-9]\d*([eE][-+]?\d+)?")
_MOST_CELLS = 8  # longer lines hold features


def is_path_list(sheet: Sheet) -> bool:
    rows = [cells for _, cells in _split(sheet.head())]
    return (
        bool(rows)
        and all(
            is_image_name(cells[0])
            and len(cells) <= _MOST_CELLS
            and not any(map(is_image_name, cells[1:]))
            and not any(map(_FRACTION.fullmatch, cells[1:2]))
            for cells in rows
        )
        and any(any(cells[1:]) for cells in rows)
    )


def path_list(sheet: Sheet, options: Options) -> Table:
    """The paths, and the column whose number is the ``label_column``, or else the second."""
    rows, asked = _split(list(sheet.rows())), options.label_column
    width = max(n for _, cells in rows for n, cell in enumerate(cells, 1) if cell)
    if asked and asked not in map(str, range(2, width + 1)):
        raise ValueError(
            f"{sheet.path}: has no header, so {argument('label_column')} takes a column's number, "
            f"from 2 to {width}; got {asked!r}"
        )
    # Further columns can be passed over if they only group the second's classes.
    seconds, rests = ({tuple(cells[1:end]) for _, cells in rows} for end in (2, width))
    if width > 2 and not asked and not len(rests) == len(seconds) < len(rows):
        raise ValueError(
            f"{sheet.path}: has no header, and several of its {width} columns could hold the "
            f"labels; give that column's number, as in {argument('label_column', '2')}"
        )
    place = int(asked or 2) - 1
    pairs = [(cells[0], "".join(cells[place : place + 1])) for _, cells in rows]
    lines = np.array([line for line, _ in rows])
    return Table(sheet.path, ["path", options.label], list(np.array(pairs, TEXT).T), lines)


def _split(rows: list[Row]) -> list[Row]:
    """The rows below any title, with the path first. A whole line is split after its path."""
    rows = [(line, _words(cells[0]) if len(cells) == 1 else cells) for line, cells in rows]
    body = dropwhile(lambda row: not (any(row[1][1:]) or is_image_name(row[1][0])), rows)
    return [
        (line, cells[::-1] if len(cells) == 2 and is_image_name(cells[1]) else cells)
        for line, cells in body
    ]


def _words(text: str) -> list[str]:
    for gap in re.finditer(r"\s+", text):
        if is_image_name(path := text[: gap.start()]):
            rest = text[gap.end() :]
            return [path, *rest.split()] if re.fullmatch(r"[-\d\s]+", rest) else [path, rest]
    return [text]

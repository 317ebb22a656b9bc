"""Files that list pairs or triplets of ids."""

import re
from pathlib import Path

import numpy as np

from mxl_torch._inputs.arrays import Array, cell_text
from mxl_torch._inputs.data_frames import key
from mxl_torch._runtime.storage import check_readable
from mxl_torch.data.formats import is_delimited, open_file
from mxl_torch.data.options import Options
from mxl_torch.data.tables.columns import SAVED_INDEX
from mxl_torch.data.tables.delimited import Row, Sheet
from mxl_torch.data.tables.numerals import is_number
from mxl_torch.data.tables.table import Table

_TRIPLET_HEADER = ["anchor", "positive", "negative"]
_HEADING = re.compile(
    r"(id|item|image|img|file|path|name|row|doc|text|query|left|right|first|second|third|source"
    r"|target|anchor|positive|negative|[abcxyz])?([\W_]*(id|name|path|[0-3abc]))?"
)
_REMARKS = re.compile(r"(remark|comment|note)s?")
_VERDICT = re.compile(r"true|false|yes|no|y|n|same|different|(dis)?similar|(no[ n]?-?)?match")


def row_numbers(ids: Array, path: Path, owner: str) -> dict[str, int]:
    """Each id's row, for the file at ``path`` to refer to."""
    numbers = {name: row for row, name in enumerate(ids.tolist())}
    if len(numbers) < len(ids):
        repeated = next(name for row, name in enumerate(ids.tolist()) if numbers[name] != row)
        raise ValueError(f"{path}: the {owner} has more than one row with the id {repeated!r}")
    return numbers


def table_rows(path: Path, encoding: str | None) -> list[Row]:
    """The header and the rows, as text, of a table that is not delimited text."""
    if not isinstance(table := open_file(path, Options(encoding=encoding)), Table):
        raise ValueError(f"{path}: holds arrays; give the ids as a table, such as CSV")
    columns = (table.text(column, blanks=True).tolist() for column in range(len(table.names)))
    lines = range(1, len(table) + 1) if table.lines is None else table.lines.tolist()
    return [(0, table.names), *zip(lines, map(list, zip(*columns, strict=True)), strict=True)]


def read_id_rows(path: Path, width: int, ids: Array, encoding: str | None) -> Array:
    """Lines of ``width`` ids, with or without a header, as ``(m, width)`` row numbers."""
    numbers, delimited = row_numbers(ids, path, "data"), is_delimited(check_readable(path))
    rows = list(Sheet.open(path, encoding).rows()) if delimited else table_rows(path, encoding)
    rows = [(line, [cell_text(cell) for cell in cells]) for line, cells in rows]
    start = _first_row(rows, width, numbers) if delimited else 1
    header = [key(cell) for cell in rows[start - 1][1]] if start else []
    indexed = len(header) > width and bool(SAVED_INDEX.fullmatch(header[0]))
    header, rows = header[indexed:], [(line, cells[indexed:]) for line, cells in rows[start:]]
    order = (
        [header.index(role) for role in _TRIPLET_HEADER]
        if width == 3 and set(_TRIPLET_HEADER) <= set(header)
        else _first_columns(header, width)
    )
    _check_other_columns(rows, order, header, numbers, path)
    found: list[list[int]] = []
    for line, cells in rows:
        if len(cells) <= max(order):
            raise ValueError(_miscounted(path, line, width, cells))
        cells = [cells[place] for place in order]
        if unknown := [cell for cell in cells if cell not in numbers]:
            raise ValueError(
                f"{path}, line {line}: no row has the id {unknown[0]!r}; "
                f"ids look like {str(ids[0])!r}"
                + ("" if found or start else ", and a header like id1,id2")
            )
        if len(set(cells)) < width:
            raise ValueError(f"{path}, line {line}: an id is repeated")
        found.append([numbers[cell] for cell in cells])
    if not found:
        raise ValueError(f"{path}: the file has no rows")
    return np.array(found)


def _first_columns(header: list[str], width: int) -> list[int]:
    """The first so many that are not remarks."""
    remarks = {column for column, name in enumerate(header) if _REMARKS.fullmatch(name)}
    return sorted(set(range(width + len(remarks))) - remarks)[:width]


def _is_heading(name: str) -> bool:
    return bool(_HEADING.fullmatch(name) or _REMARKS.fullmatch(name))


def _miscounted(path: Path, line: int, width: int, cells: list[str]) -> str:
    return f"{path}, line {line}: expected {width} ids, found {sum(map(bool, cells))} cells"


def _first_row(rows: list[Row], width: int, numbers: dict[str, int]) -> int:
    """The place of the first row below any title and header."""
    start = next((n for n, (_, cells) in enumerate(rows[:20]) if numbers.keys() & cells), 0)
    full = [n for n, (_, cells) in enumerate(rows[:start]) if sum(map(bool, cells)) >= width]
    if len(full) != 1:
        return full[1] if full else start  # a second row of unknown ids is no header
    doubtful = [cell for cell in rows[full[0]][1][:width] if not _is_heading(key(cell))]
    # A cell that is spelt as the ids are is more likely a wrong one than a heading.
    return full[0] if set(map(_shape, doubtful)) & set(map(_shape, numbers)) else start


def _shape(name: str) -> str:
    return re.sub(r"\d+", "0", re.sub(r"[^\W\d_]+", "a", name))


def _check_other_columns(
    rows: list[Row], order: list[int], header: list[str], numbers: dict[str, int], path: Path
) -> None:
    """Pass over remarks, but not what could say that a pair is no match."""
    for column in set(range(max((len(cells) for _, cells in rows), default=0))) - set(order):
        filled = [row for row in rows if any(row[1][column : column + 1])]
        name = "".join(header[column : column + 1])
        if not filled or _REMARKS.fullmatch(name):
            continue
        for line, cells in filled:
            if (
                cells[column] in numbers
                or is_number(cells[column])
                or (_VERDICT.fullmatch(key(cells[column])))
            ):
                raise ValueError(
                    f"{_miscounted(path, line, len(order), cells)}; {cells[column]!r} could be an "
                    "id or say whether they match, so keep only the matches, without that column"
                )
        raise ValueError(
            f"{path}: column {column + 1}, with cells such as {filled[0][1][column]!r}, could say "
            "whether they match; keep only the matches without it, or name it 'remarks'"
        )

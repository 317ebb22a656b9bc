"""Numbers and vectors written as text, with a decimal point or a decimal comma."""

import re
from collections.abc import Callable

import numpy as np

from mxl_torch._inputs.arrays import Array
from mxl_torch._runtime.arguments import argument

# Says where the cell in a row and column is, for a message.
Locate = Callable[[int, int], str]

_LONGEST_CELL = 32_767
_SPACES = " \u00a0\u202f'\u2019"


def _numeral(mark: str, grouping: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{grouping}{_SPACES}]\d{{3}})+)"
    return re.compile(rf"[-+\u2212]?(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+\u2212]?\d+)?")


_NUMERALS = {".": _numeral(".", ","), ",": _numeral(",", ".")}
_PLAIN = {
    ".": str.maketrans("\u2212", "-", "," + _SPACES),
    ",": str.maketrans("\u2212,", "-.", "." + _SPACES),
}
_WRAPPED = re.compile(r"(?:\w+\()?[\[({]+(.*?)[\])}]+(?:,\s*(?:dtype|device)=.*)?\)?", re.DOTALL)


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in _NUMERALS.values())


def parse_numbers(cells: Array, decimal: str | None, delimiter: str, locate: Locate) -> Array:
    """``(rows, columns)`` text as finite numbers. One decimal mark must hold for all of them."""
    # A semicolon between cells is what spreadsheets write where the decimal mark is a comma.
    first = cells[: 1 + 1000 // cells.shape[1]].ravel()  # NumPy's flat fails on long strings
    european = delimiter == ";" and all(map(_NUMERALS[","].fullmatch, first.tolist()))
    if decimal == "." or not (decimal or european):
        try:
            values = cells.astype(np.float64)
            if np.isfinite(values).all() and not (np.strings.find(cells, "_") >= 0).any():
                return values
        except ValueError:
            pass

    flat, faults = cells.ravel().tolist(), {}
    for mark in decimal or ".,":
        fault = next(
            (i for i, cell in enumerate(flat) if not _NUMERALS[mark].fullmatch(cell)), None
        )
        faults[mark] = fault
    marks = [mark for mark, fault in faults.items() if fault is None]
    if not marks:
        place = max(fault for fault in faults.values() if fault is not None)
        raise ValueError(f"{locate(*divmod(place, cells.shape[1]))}: {_fault(flat[place])}")
    if len(marks) == 2 and not (delimiter == ";" and any("," in cell for cell in flat)):
        marked = next((i for i, cell in enumerate(flat) if "," in cell or "." in cell), None)
        if marked is not None:
            comma, point = (argument("decimal", mark, flag=f"--decimal {mark}") for mark in ",.")
            raise ValueError(
                f"{locate(*divmod(marked, cells.shape[1]))}: the mark in {flat[marked]!r} may be "
                f"for decimals or thousands; give the decimal mark with {comma} or {point}"
            )
    mark = marks[-1]
    values = np.array([float(cell.translate(_PLAIN[mark])) for cell in flat]).reshape(cells.shape)
    if not (finite := np.isfinite(values)).all():
        row, column = np.argwhere(~finite)[0]
        raise ValueError(f"{locate(row, column)}: {cells[row, column]!r} is infinite")
    return values


def _fault(cell: str) -> str:
    if not cell:
        return "the value is missing"
    if is_number(cell):
        return (
            f"{cell!r} has another decimal mark than the rest, or than {argument('decimal')} gives"
        )
    return f"{cell[:40]!r} is not a finite number"


def vector_parts(cell: str) -> list[str]:
    """The entries of a vector such as ``[1, 2]``, ``[1 2]``, ``1;2`` or ``array([1, 2])``."""
    if "np.float" in cell:
        cell = re.sub(r"np\.float\d+\(([^)]*)\)", r"\1", cell)
    inner = (wrapped[1] if (wrapped := _WRAPPED.fullmatch(cell)) else cell.lstrip("[({")).strip()
    separator = (
        r"\s*[;|]\s*"
        if re.search("[;|]", inner)
        else r"\s*,\s+|\s+"
        if re.search(r"\s", inner)
        else ","
    )
    return re.split(separator, inner)


def is_vector(cell: str) -> bool:
    parts = vector_parts(cell)
    several = len(parts) > 1 or "[" in cell
    return several and not is_number(cell) and all(map(is_number, parts[:2]))


def split_vectors(cells: Array, locate: Locate) -> Array:
    """A column of vectors as ``(rows, entries)`` text."""
    rows: list[Array] = []
    # A cell that was cut after a space has lost that too.
    full = all(_LONGEST_CELL - len(cell) in (0, 1) for cell in cells)
    for row, cell in enumerate(cells):
        if "..." in cell:
            raise ValueError(
                f"{locate(row, 0)}: the vector was cut short with '...' when it was saved; "
                "save it as a list"
            )
        if (full or cell.startswith(tuple("[({"))) and not _WRAPPED.fullmatch(cell):
            raise ValueError(
                f"{locate(row, 0)}: the vector is cut short after {len(cell):,} characters, and a "
                f"spreadsheet keeps only {_LONGEST_CELL:,} in a cell; use the table as it was "
                "before that, or save it as Parquet"
            )
        rows.append(np.array(vector_parts(cell), cells.dtype))
        if len(rows[-1]) != len(rows[0]):
            found = len(rows[-1]) if cell else 0
            raise ValueError(
                f"{locate(row, 0)}: {found} numbers, but the first row has {len(rows[0])}"
            )
    return np.stack(rows)

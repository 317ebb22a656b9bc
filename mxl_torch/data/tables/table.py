"""A table's cells, from any format, before their meaning is known."""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from mxl_torch._inputs.arrays import Array, as_text, pieces
from mxl_torch._inputs.data_frames import key
from mxl_torch.data.tables.delimited import TEXT
from mxl_torch.data.tables.numerals import is_number, is_vector, parse_numbers, split_vectors

_ROUNDED = re.compile(r"\d([.,]\d{1,5})?E\+[1-9]\d")


@dataclass(frozen=True)
class Table:
    """Named columns of text, numbers, or rows of numbers, and the file's line for each row.

    Attributes:
        index: The column that the file says names its rows.
        class_names: For some columns, what the numbers 0, 1, ... in them stand for.
        embedded: The columns of paths whose images are in the file itself.
        is_frame: It was given in memory, where the options of `read` do not apply.
    """

    path: Path
    names: list[str]
    columns: list[Array]
    lines: Array | None = None
    delimiter: str = ""
    has_header: bool = True
    index: int | None = None
    class_names: dict[int, list[str]] = field(default_factory=dict)
    embedded: list[str] = field(default_factory=list)
    is_frame: bool = False

    def __len__(self) -> int:
        return len(self.columns[0])

    def locate(self, row: int, column: int) -> str:
        """Where a cell is, for a message."""
        place = f"row {row} (counting from 0)" if self.lines is None else f"line {self.lines[row]}"
        return f"{self.path}, {place}, column {self.names[column]!r}"

    def find(self, name: str, required: bool = False) -> int | None:
        """The column with this name in any letter case."""
        found = [column for column, heading in enumerate(self.names) if key(heading) == key(name)]
        if len(found) > 1:
            raise ValueError(f"{self.path}: {len(found)} columns are named {name!r}")
        if required and not found:
            raise ValueError(f"{self.path}: no column named {name!r} among {self.listing()}")
        return found[0] if found else None

    def listing(self) -> str:
        shown = self.names if len(self.names) <= 8 else [*self.names[:5], "...", *self.names[-2:]]
        return ", ".join(repr(name[:30]) for name in shown)

    def text(self, column: int, blanks: bool = False) -> Array:
        """A column as labels or ids."""
        name = f"{self.path}, column {self.names[column]!r}"
        cells = self.columns[column].astype(object)
        if cells.ndim == 2 and cells.shape[1] > 1:  # equally long lists of tags
            cells = np.array([str(row) for row in cells.tolist()], object)
        text = as_text(cells, len(self), name, blanks=True)
        if column in self.class_names:
            text = _named(text, self.class_names[column])
        check_not_rounded(text, name)
        if not blanks and (missing := np.flatnonzero(text == "")).size:
            raise ValueError(f"{self.locate(missing[0], column)}: the value is missing")
        return text

    def kind(self, column: int) -> str:
        """``"number"``, ``"vector"``, ``"text"`` or ``"empty"``, by most of the first cells."""
        cells = self.columns[column]
        if cells.dtype != TEXT:
            return "vector" if cells.ndim == 2 else "number"
        first = [cell for cell in cells[:20].tolist() if cell] or cells[cells != ""][:20].tolist()
        if not first:
            return "empty"
        for kind, holds in (("number", is_number), ("vector", is_vector)):
            if 2 * sum(map(holds, first)) >= len(first):
                return kind
        return "text"

    def numbers(self, columns: list[int], decimal: str | None) -> Array:
        """Feature columns, or the one column of vectors, as ``(rows, d)`` finite numbers."""
        parts = [self.columns[column] for column in columns]
        is_vector = self.kind(columns[0]) == "vector" and len(columns) == 1

        def locate(row: int, place: int) -> str:
            return self.locate(row, columns[0 if is_vector else place])

        if any(part.dtype == TEXT for part in parts):
            cells = (
                split_vectors(parts[0], locate)
                if is_vector
                else np.stack([p.astype(TEXT) for p in parts], 1)
            )
            return parse_numbers(cells, decimal, self.delimiter, locate)
        values = parts[0] if is_vector else np.stack(parts, 1)
        for piece in pieces(*values.shape):
            if not (finite := np.isfinite(values[piece])).all():
                row, place = np.argwhere(~finite)[0] + (piece.start, 0)
                raise ValueError(f"{locate(row, place)}: the value is missing, NaN or infinite")
        return values


def check_not_rounded(cells: Array, name: str) -> None:
    """A spreadsheet takes a long code for a number, and saves only its first digits."""
    rounded = (cell for cell in cells[:100_000].tolist() if "E+" in cell)
    if cell := next(filter(_ROUNDED.fullmatch, rounded), None):
        raise ValueError(
            f"{name}: {cell!r} is a long code that a spreadsheet has rounded, which makes "
            "different codes equal; export the table again, with that column formatted as text"
        )


def _named(cells: Array, names: list[str]) -> Array:
    """Numbers, or lists of them, as the names that they stand for. -1 is no label."""
    known = {"-1": ""} | {str(number): name for number, name in enumerate(names)}

    def named(cell: str) -> str:
        if not cell.startswith("["):
            return known.get(cell, cell)
        return str([known.get(tag, tag) for tag in re.findall(r"-?\d+", cell)])

    return as_text(list(map(named, cells.tolist())), len(cells), blanks=True)

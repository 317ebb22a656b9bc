"""A table's cells, from delimited text or Parquet, before their meaning is known."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mxl_torch.data.tables.delimited import TEXT, Sheet, key
from mxl_torch.data.tables.numerals import is_number, is_vector, parse_numbers, split_vectors
from mxl_torch.inputs import Array, as_text, cell_text


@dataclass(frozen=True)
class Table:
    """Named columns of text, numbers, or rows of numbers, and the file's line for each row."""

    path: Path
    names: list[str]
    columns: list[Array]
    lines: Array | None = None
    delimiter: str = ""

    def __len__(self) -> int:
        return len(self.columns[0])

    def locate(self, row: int, column: int) -> str:
        """Where a cell is, for a message."""
        place = f"row {row} (counting from 0)" if self.lines is None else f"line {self.lines[row]}"
        return f"{self.path}, {place}, column {self.names[column]!r}"

    def find(self, name: str, required: bool = False) -> int | None:
        """The column with this name in any letter case."""
        found = [column for column, own in enumerate(self.names) if key(own) == key(name)]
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
        if not (finite := np.isfinite(values)).all():
            row, place = np.argwhere(~finite)[0]
            raise ValueError(f"{locate(row, place)}: the value is missing, NaN or infinite")
        return values


def read_table(path: Path, encoding: str | None, label_column: str) -> Table:
    """The table in a Parquet or text file. ``label_column`` helps to find a text file's header."""
    if path.suffix.lower() in (".parquet", ".pq"):
        return _read_parquet(path)
    sheet = Sheet.open(path, encoding, label_column)
    header = sheet.header(label_column)
    numbers = [name for name in header[1] if is_number(name) or is_vector(name)]
    counted = numbers == [str(n) for n in range(len(numbers))] or numbers == [
        str(n + 1) for n in range(len(numbers))
    ]
    if (
        not counted
        and key(label_column) not in map(key, header[1])
        and 2 * len(numbers) >= len(header[1])
    ):
        raise ValueError(
            f"{path}, line {header[0]}: found numbers where the column names should be; "
            "add a header row"
        )
    names, cells, lines = sheet.body(header)
    return Table(path, names, list(cells.T), lines, sheet.delimiter)


def _read_parquet(path: Path) -> Table:
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError as error:
        raise ImportError(f"{path}: reading Parquet needs pyarrow: pip install pyarrow") from error
    try:
        with pyarrow.parquet.ParquetFile(path) as file:
            table = file.read()
    except (pyarrow.ArrowException, OSError) as error:
        raise ValueError(f"{path}: damaged, or not a Parquet file ({error})") from error
    if not table.num_rows:
        raise ValueError(f"{path}: the table has no rows")
    columns = [_parquet_column(pyarrow.types, column) for column in table.columns]
    return Table(path, [name.strip() for name in table.column_names], columns)


def _parquet_column(types: Any, column: Any) -> Array:
    """Numbers or equally long rows of them as they are; anything else as text."""

    def numeric(kind: Any) -> bool:
        return bool(types.is_floating(kind) or types.is_integer(kind) or types.is_boolean(kind))

    # An integer column with gaps would turn into floats, which merges large integers.
    if numeric(column.type) and not column.null_count:
        return np.asarray(column.to_numpy())
    if types.is_nested(column.type) and numeric(getattr(column.type, "value_type", column.type)):
        rows = column.to_numpy()
        if not column.null_count and len({len(row) for row in rows}) == 1:
            return np.stack(rows)
    cells = column.to_pylist()
    return np.array([cell_text(cell).strip() for cell in cells], TEXT)

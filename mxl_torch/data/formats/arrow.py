"""Parquet, and Arrow's own files."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from mxl_torch._inputs.arrays import Array, cell_text
from mxl_torch._runtime.extras import optional
from mxl_torch.data.options import Options
from mxl_torch.data.tables.delimited import TEXT
from mxl_torch.data.tables.table import Table


def read_parquet(path: Path, _: Options) -> Table:
    parquet = optional("pyarrow.parquet", "parquet", f"{path}: reading Parquet")
    return _table(path, "a Parquet", lambda file: parquet.ParquetFile(file).read())


def read_arrow(path: Path, _: Options) -> Table:
    """Feather, or the stream that Hugging Face's ``save_to_disk`` writes."""
    ipc = optional("pyarrow.ipc", "parquet", f"{path}: reading Arrow")

    def read(file: Any) -> Any:
        opener = ipc.open_file if file.read(6) == b"ARROW1" else ipc.open_stream
        file.seek(0)
        table = opener(file).read_all()
        table.validate(full=True)  # the reader trusts the file's offsets
        return table

    return _table(path, "an Arrow", read)


def _table(path: Path, kind: str, read: Callable[[Any], Any]) -> Table:
    import pyarrow

    try:
        with pyarrow.OSFile(str(path)) as file:
            table = read(file)
        while any(pyarrow.types.is_struct(field.type) for field in table.schema):
            table = table.flatten()
        columns = [_column(pyarrow, column) for column in table.columns]
    except (pyarrow.ArrowException, OSError, UnicodeError) as error:
        raise ValueError(f"{path}: damaged, or not {kind} file ({error})") from error
    if not columns:
        raise ValueError(f"{path}: the table has no columns")
    return Table(path, [name.strip() for name in table.column_names], columns)


def _column(pyarrow: Any, column: Any) -> Array:
    """Numbers or equally long rows of them as they are; anything else as text."""
    types = pyarrow.types
    if storage := getattr(column.type, "storage_type", None):  # a tensor, for one
        column = pyarrow.chunked_array([chunk.storage for chunk in column.chunks], storage)

    def numeric(kind: Any) -> bool:
        return bool(types.is_floating(kind) or types.is_integer(kind) or types.is_boolean(kind))

    # An integer column with gaps would turn into floats, which merges large integers.
    if numeric(column.type) and not column.null_count:
        return np.asarray(column.to_numpy())
    if types.is_nested(column.type) and numeric(getattr(column.type, "value_type", column.type)):
        rows = column.to_numpy()
        if not column.null_count and len({len(row) for row in rows}) == 1:
            return np.stack(rows)
    binary = types.is_binary(column.type) or types.is_large_binary(column.type)
    if binary and column.nbytes > 1024 * len(column):  # whole files, and not names
        return np.zeros(len(column), TEXT)
    try:
        cells = column.to_pylist()
    except (OverflowError, ValueError):  # a time that Python has no value for
        countable = types.is_temporal(column.type)
        cells = (
            column.cast(f"int{column.type.bit_width}").to_pylist()
            if countable
            else [None] * len(column)
        )
    return np.array([cell_text(cell).strip() for cell in cells], TEXT)

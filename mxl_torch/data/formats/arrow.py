"""Parquet, and Arrow's own files."""

import tempfile
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from mxl_torch._inputs.arrays import Array, cell_text
from mxl_torch._runtime.extras import optional
from mxl_torch.data.formats.arrow_notes import with_notes
from mxl_torch.data.options import Options
from mxl_torch.data.tables.delimited import TEXT
from mxl_torch.data.tables.table import Table

# A Parquet column with more numbers than this is decoded into a temporary file, so many at a time.
_MOST_IN_MEMORY, _PIECE = 2**23, 2**19


def read_parquet(path: Path, _: Options) -> Table:
    parquet = optional("pyarrow.parquet", "parquet", f"{path}: reading Parquet")

    def read(file: Any) -> tuple[Any, Any, dict[str, Array]]:
        source = parquet.ParquetFile(file, buffer_size=2**20, pre_buffer=False)
        names = source.schema_arrow.names
        mapped = {name: rows for name in names if (rows := _mapped(source, name, path)) is not None}
        rest = [name for name in names if name not in mapped] if mapped else None
        return source.schema_arrow, source.read(rest), mapped

    return _table(path, "a Parquet", read)


def read_arrow(path: Path, _: Options) -> Table:
    """Feather, or the stream that Hugging Face's ``save_to_disk`` writes."""
    ipc = optional("pyarrow.ipc", "parquet", f"{path}: reading Arrow")

    def read(file: Any) -> tuple[Any, Any, dict[str, Array]]:
        opener = ipc.open_file if file.read(6) == b"ARROW1" else ipc.open_stream
        file.seek(0)
        table = opener(file).read_all()
        table.validate(full=True)  # the reader trusts the file's offsets
        return table.schema, table, {}

    return _table(path, "an Arrow", read)


class _NoRoomError(Exception):
    """The temporary folder is at fault, and not the file."""


def _table(path: Path, kind: str, read: Callable[[Any], Any]) -> Table:
    """``read`` gives the schema, an Arrow table, and the columns that it lacks as arrays."""
    import pyarrow

    try:
        with pyarrow.OSFile(str(path)) as file:
            schema, table, mapped = read(file)
        while any(pyarrow.types.is_struct(field.type) for field in table.schema):
            table = table.flatten()
        columns = [_column(column) for column in table.columns]
    except _NoRoomError as error:
        raise OSError(error) from error
    except (pyarrow.ArrowException, OSError, UnicodeError) as error:
        raise ValueError(f"{path}: damaged, or not {kind} file ({error})") from error
    if not (columns := [*columns, *mapped.values()]):
        raise ValueError(f"{path}: the table has no columns")
    names = [name.strip() for name in (*table.column_names, *mapped)]
    return with_notes(Table(path, names, columns), table, schema.metadata or {})


def _mapped(source: Any, name: str, path: Path) -> Array | None:
    """A large column of equally long vectors, by way of a temporary file. None for any other."""
    import pyarrow

    count, names = source.metadata.num_rows, source.schema_arrow.names
    if not count or sum(f"{other}.".startswith(f"{name}.") for other in names) > 1:
        return None  # the name would select the others too
    if not _holds_vectors(source.schema_arrow.field(name).type):
        return None
    first = _column(pyarrow.chunked_array([next(source.iter_batches(1, columns=[name]))[0]]))
    if first.ndim != 2 or count * first.size <= _MOST_IN_MEMORY:
        return None
    with tempfile.TemporaryFile() as spill:
        for batch in source.iter_batches(1 + _PIECE // first.size, None, [name], False):
            rows = _column(pyarrow.chunked_array([batch[0]]))
            if (rows.shape[1:], rows.dtype) != (first.shape[1:], first.dtype):
                return None  # reading it whole will name the row at fault
            try:
                spill.write(rows.tobytes())
                spill.flush()
            except OSError as error:
                raise _NoRoomError(
                    f"{path}: its rows do not fit in {tempfile.gettempdir()} ({error}); "
                    "name another folder in the variable TMPDIR"
                ) from error
        return np.memmap(spill, first.dtype, "r", shape=(count, first.size))


def _is_numeric(kind: Any) -> bool:
    from pyarrow import types

    return bool(types.is_floating(kind) or types.is_integer(kind) or types.is_boolean(kind))


def _holds_vectors(kind: Any) -> bool:
    from pyarrow import types

    kind = getattr(kind, "storage_type", kind)
    return types.is_nested(kind) and _is_numeric(getattr(kind, "value_type", kind))


def _column(column: Any) -> Array:
    """Numbers or equally long rows of them as they are; anything else as text."""
    import pyarrow

    types, is_uuid = pyarrow.types, getattr(column.type, "extension_name", "") == "arrow.uuid"
    if storage := getattr(column.type, "storage_type", None):  # a tensor, for one
        column = pyarrow.chunked_array([chunk.storage for chunk in column.chunks], storage)

    # An integer column with gaps would turn into floats, which merges large integers.
    if _is_numeric(column.type) and not column.null_count:
        return np.asarray(column.to_numpy())
    if _holds_vectors(column.type):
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
    if is_uuid:
        cells = [cell and uuid.UUID(bytes=cell) for cell in cells]
    elif binary or types.is_fixed_size_binary(column.type):
        cells = [cell.hex() if cell and _is_digest(cell) else cell for cell in cells]
    return np.array([cell_text(cell).strip() for cell in cells], TEXT)


def _is_digest(cell: bytes) -> bool:
    """Whether it is no text, and as long as a hash, a UUID or MongoDB's id."""
    text = cell.rstrip(b"\0").decode(errors="surrogateescape")
    return len(cell) in (12, 16, 20, 32, 64) and not text.isprintable()

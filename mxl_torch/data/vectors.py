"""Writing vectors with their ids, a piece at a time."""

import csv
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import IO

from numpy.lib import format as npy

from mxl_torch._inputs.arrays import Array
from mxl_torch._runtime.extras import optional
from mxl_torch._runtime.storage import replacing, replacing_together
from mxl_torch.data.dataset import Dataset
from mxl_torch.data.formats.numpy_files import add_arrays, write_array
from mxl_torch.data.saving import beside_signatures

# The vectors of a dataset's rows, as each run of rows and its values
Blocks = Iterable[tuple[slice, Array]]


def inert(text: str | None) -> str:
    """Text that a spreadsheet will not run as a formula."""
    text = text or ""
    return f"'{text}" if text.lstrip(" ").startswith(tuple("=+-@\t\r\n")) else text


def ids_file(path: Path) -> Path | None:
    """Where the ids go, if a file of this name has no room for them."""
    return path.with_suffix(".ids.npy") if path.suffix.lower() == ".npy" else None


def writer_of(path: Path) -> Callable[[Path, Dataset, Array, Blocks], None]:
    """What writes a dataset's vectors in the format that a name calls for.

    It also takes an array that has their width and type.
    """
    writers = {".npy": _npy, ".npz": _npz, ".parquet": _parquet, ".pq": _parquet, ".csv": _csv}
    if (writer := writers.get(path.suffix.lower())) is None:
        raise ValueError(f"{path}: the output's name must end in .npy, .npz, .parquet or .csv")
    if writer is _parquet:
        optional("pyarrow.parquet", "parquet", f"{path}: writing Parquet")
    return writer


def _write_blocks(file: IO[bytes], count: int, like: Array, blocks: Blocks) -> None:
    kind, shape = like.dtype.newbyteorder("<").str, (count, like.shape[1])
    npy.write_array_header_1_0(file, {"descr": kind, "fortran_order": False, "shape": shape})
    for _, block in blocks:
        file.write(block.astype(kind, copy=False).tobytes())


def _npy(path: Path, rows: Dataset, like: Array, blocks: Blocks) -> None:
    with replacing_together(path, ids_file(path) or path) as (vectors, ids):
        with vectors.open("wb") as file:
            _write_blocks(file, len(rows), like, blocks)
        with ids.open("wb") as file:
            write_array(file, rows.names())


def _npz(path: Path, rows: Dataset, like: Array, blocks: Blocks) -> None:
    arrays = beside_signatures(replace(rows, ids=rows.names(), source={"transformed": True}), path)
    with replacing(path) as temporary, zipfile.ZipFile(temporary, "w") as archive:
        with archive.open("signatures.npy", "w", force_zip64=True) as file:
            _write_blocks(file, len(rows), like, blocks)
        add_arrays(archive, arrays)


def _columns(rows: Dataset) -> dict[str, Array]:
    columns = {"id": rows.names(), "label": rows.labels, "split": rows.splits}
    return {name: column for name, column in columns.items() if column is not None}


def _parquet(path: Path, rows: Dataset, like: Array, blocks: Blocks) -> None:
    import pyarrow as pa
    import pyarrow.parquet

    columns = _columns(rows)
    vector = pa.list_(pa.from_numpy_dtype(like.dtype), width := like.shape[1])
    kinds = dict.fromkeys(columns, pa.string()) | {"vector": vector}
    with (
        replacing(path) as temporary,
        temporary.open("wb") as file,
        pyarrow.parquet.ParquetWriter(file, pa.schema(kinds), use_dictionary=[*columns]) as writer,
    ):
        for piece, block in blocks:
            cells = [column[piece].tolist() for column in columns.values()]
            vectors = pa.FixedSizeListArray.from_arrays(block.ravel(), width)
            writer.write_table(pa.table([*cells, vectors], schema=writer.schema))


def _csv(path: Path, rows: Dataset, like: Array, blocks: Blocks) -> None:
    columns, changed, width = _columns(rows), [], like.shape[1]

    def cell(text: str) -> str:
        if (safe := inert(text)) == text or re.fullmatch(r"-\d+", text):
            return text
        changed.append(text)
        return safe

    # Excel needs the byte-order mark to recognise UTF-8.
    with (
        replacing(path) as temporary,
        temporary.open("w", encoding="utf-8-sig", newline="") as file,
    ):
        csv.writer(file).writerow([*columns, *(f"v{number}" for number in range(width))])
        names, line = csv.writer(file, quoting=csv.QUOTE_ALL, lineterminator=""), ",%.9g" * width
        for piece, block in blocks:
            texts = (column[piece].tolist() for column in columns.values())
            for vector, *cells in zip(block, *texts, strict=True):
                names.writerow(map(cell, cells))
                file.write(line % tuple(vector.tolist()) + "\r\n")
    if changed:
        warnings.warn(
            f"{path}: {len(changed):,} ids or labels, such as {changed[0]!r}, got a leading "
            "apostrophe, or a spreadsheet would run them; the other formats keep them as they are",
            stacklevel=2,
        )

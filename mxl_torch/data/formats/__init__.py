"""The file formats. Each reader gives a `Table` of columns or an `Archive` of named arrays."""

from collections.abc import Callable
from pathlib import Path

from mxl_torch._runtime.storage import check_readable
from mxl_torch.data.formats import arrow, hdf5, json_lines, numpy_files, pytorch, text, vecs
from mxl_torch.data.formats.archive import Archive
from mxl_torch.data.options import Options
from mxl_torch.data.tables.compression import suffix_of
from mxl_torch.data.tables.table import Table

Reader = Callable[[Path, Options], Table | Archive]

READERS: dict[Reader, tuple[str, ...]] = {
    numpy_files.read_npy: (".npy",),
    numpy_files.read_npz: (".npz",),
    pytorch.read_torch: (".pt", ".pth"),
    pytorch.read_safetensors: (".safetensors",),
    hdf5.read: (".h5", ".hdf5"),
    vecs.read: (".fvecs", ".bvecs"),
    arrow.read_parquet: (".parquet", ".pq"),
    arrow.read_arrow: (".arrow", ".feather"),
    json_lines.read: (".jsonl", ".ndjson", ".json"),
    text.read: (".csv", ".tsv", ".tab", ".txt"),
}
_ARCHIVES = (".zip", ".tar", ".tar.gz", ".tgz", ".tar.xz", ".tar.bz2", ".7z", ".rar")
_COMPRESSIBLE = (json_lines.read, text.read)


def reader_of(path: Path) -> Reader | None:
    """The reader that a file's name calls for."""
    suffix = suffix_of(path)
    return next((reader for reader, suffixes in READERS.items() if suffix in suffixes), None)


def is_delimited(path: Path) -> bool:
    """Whether a list of labels or pairs is plain text, which can go by any name."""
    return reader_of(path) in (None, text.read)


def open_file(path: Path, options: Options, or_text: bool = False) -> Table | Archive:
    """What a file holds, before the meaning of its parts is known.

    With ``or_text``, a file of no known kind is taken for delimited text.
    """
    if (reader := reader_of(check_readable(path)) or (text.read if or_text else None)) is None:
        if path.name.lower().endswith(_ARCHIVES):
            raise ValueError(f"{path}: is an archive; unpack it, and give the folder")
        known = ", ".join(suffixes[0] for suffixes in READERS.values())
        raise ValueError(f"{path}: unknown kind of file; give {known}, an image or a folder")
    if suffix_of(path) != path.suffix.lower() and reader not in _COMPRESSIBLE:
        raise ValueError(f"{path}: only text is read while compressed; unpack it first")
    return reader(path, options)

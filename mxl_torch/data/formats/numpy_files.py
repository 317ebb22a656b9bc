"""NumPy's ``.npy`` and ``.npz`` files."""

import json
import math
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from mxl_torch._inputs.arrays import Array, cell_text, pieces
from mxl_torch._inputs.texts import NARROW, text_array
from mxl_torch.data.formats.archive import Archive, Entry, check_size
from mxl_torch.data.options import Options

# The array in which `save` keeps a JSON header, and the newest version of what it writes.
HEADER, FORMAT_VERSION = "mxl_header", 2
# The most that deflate, which NumPy compresses with, can shrink anything.
_MAX_RATIO = 1032
_DAMAGE = (
    ValueError,
    EOFError,
    OSError,
    SyntaxError,
    tokenize.TokenError,
    zipfile.BadZipFile,
    zlib.error,
    RuntimeError,
)


@contextmanager
def _parsing(name: str) -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        raise ValueError(f"{name}: damaged, unreadable or not a NumPy file ({error})") from error


def _header(file: IO[bytes], name: str) -> tuple[tuple[int, ...], np.dtype[Any]]:
    with _parsing(name):
        old = npy.read_magic(file) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
    return shape, dtype


def _check_header(
    file: IO[bytes], available: int, name: str
) -> tuple[tuple[int, ...], np.dtype[Any]]:
    """The shape and type, unless the array is pickled or the file does not hold all of it."""
    shape, dtype = _header(file, name)
    if dtype.hasobject:
        raise ValueError(
            f"{name}: holds pickled Python objects, and loading those could run code; "
            "save numbers, or text with .astype(str)"
        )
    needed = math.prod(shape) * max(1, dtype.itemsize)
    if needed > available - file.tell():
        raise ValueError(
            f"{name}: damaged; it declares shape {shape}, {needed:,} bytes, "
            f"but holds at most {available - file.tell():,}"
        )
    return shape, dtype


def read_npy(path: Path, _: Options) -> Archive:
    """The one array, memory-mapped."""
    with path.open("rb") as file:
        _check_header(file, path.stat().st_size, str(path))
    with _parsing(str(path)):
        return Archive.of(path, {"": np.load(path, mmap_mode="r", allow_pickle=False)})


def read_npz(path: Path, _: Options) -> Archive:
    """The arrays, of which only those that are used get loaded."""
    entries = {}
    with _parsing(str(path)):
        archive = zipfile.ZipFile(path)
    for key in (name[:-4] for name in archive.namelist() if name.endswith(".npy")):
        with _member(path, archive, key) as (file, name):
            shape, dtype = _header(file, name)
        kind = "pickled" if dtype.hasobject else dtype.kind
        entries[key] = Entry(shape, kind, partial(_load, path, archive, key))
    if {"format", "shape", "data"} <= entries.keys() and "signatures" not in entries:
        raise ValueError(
            f"{path}: holds a SciPy sparse matrix; save its toarray(), "
            "or give scipy.sparse.load_npz(path) to fit in Python"
        )
    text = entries.pop(HEADER).load() if HEADER in entries else "{}"
    with _parsing(str(path)):
        header = json.loads(str(text))
    if header.get("format_version", 1) > FORMAT_VERSION:
        raise ValueError(f"{path}: format version {header['format_version']}; upgrade mxl_torch")
    return Archive(path, entries, header)


@contextmanager
def _member(path: Path, archive: zipfile.ZipFile, key: str) -> Iterator[tuple[IO[bytes], str]]:
    name = f"{path}, array {key!r}"
    with _parsing(name):
        file = archive.open(f"{key}.npy")
    with file:
        yield file, name


def _load(path: Path, archive: zipfile.ZipFile, key: str) -> Array:
    info = archive.getinfo(f"{key}.npy")
    available = min(info.file_size, _MAX_RATIO * min(info.compress_size, path.stat().st_size))
    with _member(path, archive, key) as (file, name):
        shape, dtype = _check_header(file, available, name)
        check_size(available, name)
        with _parsing(name):
            if dtype.kind == "U" and dtype.itemsize > 4 * NARROW and len(shape) == 1:
                return _wide_text(file, shape[0], dtype)
            file.seek(0)
            return npy.read_array(file, allow_pickle=False)


def _wide_text(file: IO[bytes], count: int, dtype: np.dtype[Any]) -> Array:
    """A piece at a time, since it may be mostly padding."""
    texts: list[str] = []
    for piece in pieces(count, dtype.itemsize):
        size = piece.stop - piece.start
        texts += np.frombuffer(file.read(size * dtype.itemsize), dtype, size).tolist()
    return text_array(texts)


def write_array(file: IO[bytes], array: Array) -> None:
    """As ``np.save`` would, but Python's strings become NumPy's, which need no pickle."""
    if array.dtype != object:
        npy.write_array(file, array, allow_pickle=False)
        return
    texts = list(map(cell_text, array.ravel().tolist()))
    dtype = np.dtype(f"<U{max([1, *map(len, texts)])}")
    npy.write_array_header_1_0(
        file, {"descr": dtype.str, "fortran_order": False, "shape": array.shape}
    )
    for piece in pieces(len(texts), dtype.itemsize):
        file.write(np.array(texts[piece], dtype).tobytes())


def add_arrays(archive: zipfile.ZipFile, arrays: dict[str, Any]) -> None:
    """Add those that are not None to an ``.npz`` file. Text that is mostly padding is deflated."""
    for name, values in arrays.items():
        if values is not None:
            array, member = np.asarray(values), zipfile.ZipInfo(f"{name}.npy")
            if array.dtype == object:
                member.compress_type = zipfile.ZIP_DEFLATED
            with archive.open(member, "w", force_zip64=True) as file:
                write_array(file, array)

"""Signatures in NumPy's ``.npy`` and ``.npz`` files."""

import json
import math
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from mxl_torch.data.dataset import Dataset
from mxl_torch.inputs import Array, as_signatures, as_text
from mxl_torch.labels import flat_labels
from mxl_torch.storage import PathLike, replacing

FORMAT_VERSION = 1
# Not "groups": an array of the user's own counts only if they name it.
_GROUPS = "mxl_groups"
# An array in an archive is loaded whole. A .npy file is mapped and has no limit.
MAX_ARCHIVED_BYTES = 2**35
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


def _check_header(file: IO[bytes], available: int, name: str) -> None:
    """Refuse, before anything is allocated, a pickled array or one that the file does not hold."""
    with _parsing(name):
        old = npy.read_magic(file) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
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


def read_npy(path: Path) -> Array:
    """The array in a ``.npy`` file, memory-mapped."""
    with path.open("rb") as file:
        _check_header(file, path.stat().st_size, str(path))
    with _parsing(str(path)):
        return np.load(path, mmap_mode="r", allow_pickle=False)


def _read_member(path: Path, archive: zipfile.ZipFile, key: str) -> Array:
    info, name = archive.getinfo(f"{key}.npy"), f"{path}, array {key!r}"
    available = min(info.file_size, _MAX_RATIO * min(info.compress_size, path.stat().st_size))
    with _parsing(name):
        file = archive.open(info)
    with file:
        _check_header(file, available, name)
        if available > MAX_ARCHIVED_BYTES:
            raise ValueError(f"{name}: above the limit of {MAX_ARCHIVED_BYTES:,} bytes; use .npy")
        with _parsing(name):
            file.seek(0)
            return npy.read_array(file, allow_pickle=False)


def rows_of(array: Array, path: Path) -> Array:
    """Checked signatures. Further axes, as of images or pooled feature maps, are flattened."""
    if array.ndim > 2:
        array = array.reshape(len(array), math.prod(array.shape[1:]))
    return as_signatures(array, str(path))


def read_npz(path: Path, group_column: str | None = None) -> Dataset:
    """An archive with ``signatures``, and perhaps ``labels``, ``ids`` and what `save` adds.

    Groups are in the array that ``group_column`` names, or else where `save` puts them.
    """
    with _parsing(str(path)):
        archive = zipfile.ZipFile(path)
    with archive:
        keys = [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]
        if "signatures" not in keys:
            raise ValueError(
                f"{path}: no array named 'signatures', only {keys[:10]}; "
                "save with np.savez(path, signatures=..., labels=...)"
            )
        known = ("signatures", "labels", "ids", "splits", "files", "mxl_header")
        arrays = {key: _read_member(path, archive, key) for key in known if key in keys}
        if "split" in keys:  # named as a table's column is
            arrays.setdefault("splits", _read_member(path, archive, "split"))
        if groups := next((key for key in (group_column, _GROUPS) if key in keys), None):
            arrays["groups"] = _read_member(path, archive, groups)
    with _parsing(str(path)):
        header = json.loads(str(arrays.pop("mxl_header", "{}")))
    if header.get("format_version", 1) > FORMAT_VERSION:
        raise ValueError(f"{path}: format version {header['format_version']}; upgrade mxl_torch")
    signatures = rows_of(arrays.pop("signatures"), path)
    if "labels" in arrays:
        arrays["labels"] = flat_labels(arrays["labels"], f"{path}: labels")
    text = {
        key: as_text(array, len(signatures), f"{path}: {key}", blanks=key != "ids")
        for key, array in arrays.items()
    }
    if "files" in text:
        text["files"] = arrays["files"].astype(str).ravel()  # a path is not to be normalised
    return Dataset(
        signatures,
        **text,
        source=header.get("source", {}),
        skipped=tuple(header.get("skipped", ())),
    )


def save(dataset: Dataset, path: PathLike) -> None:
    """Write a dataset as ``.npz``. A file that is there stays whole if this fails.

    Args:
        dataset: The rows to write. `read` gives them back with their labels, ids and source.
        path: The file. No suffix is added, and `read` needs it to end in ``.npz``.

    Raises:
        OSError: If the file cannot be written.
    """
    header = {
        "format_version": FORMAT_VERSION,
        "source": dataset.source,
        "skipped": dataset.skipped,
    }
    keys = ("signatures", "labels", "ids", "splits", "files")
    arrays = {key: getattr(dataset, key) for key in keys if getattr(dataset, key) is not None}
    if dataset.groups is not None:
        arrays[_GROUPS] = dataset.groups
    with replacing(path) as temporary, temporary.open("wb") as file:
        np.savez(file, mxl_header=np.array(json.dumps(header)), **arrays)

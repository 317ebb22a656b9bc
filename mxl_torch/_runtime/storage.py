"""Atomic writes, and the versioned safetensors container that metrics and indexes are kept in."""

import json
import os
import shutil
import sys
import time
import uuid
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.numpy
from numpy.typing import NDArray

from mxl_torch._runtime.interrupts import uninterrupted
from mxl_torch._runtime.outputs import check_not_output

PathLike = str | os.PathLike[str]
_PATIENCE = 30  # seconds


def check_readable(path: PathLike) -> Path:
    """Refuse a path that is not a file with something in it."""
    path = Path(path)
    if not path.exists():
        raise FileNotFoundError(f"{path}: no such file")
    if path.is_dir():
        raise IsADirectoryError(f"{path}: expected a file, found a folder")
    if path.stat().st_size == 0:
        raise ValueError(f"{path}: the file is empty")
    check_not_output([path])
    return path


def check_writable(path: PathLike) -> Path:
    """Refuse a path that could not be written, before any work is done for it."""
    path = Path(path)
    if path.is_dir():
        raise IsADirectoryError(f"{path}: is a folder; give a file name")
    if path.exists() and not path.is_file():
        raise OSError(f"{path}: is not a regular file")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"{path}: the folder {path.parent} does not exist")
    if not os.access(path.parent, os.W_OK):
        raise PermissionError(f"{path}: the folder {path.parent} is not writable")
    return path


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A temporary file to write, which takes the place of ``path`` only once it is whole."""
    with replacing_together(path) as [temporary]:
        yield temporary


@contextmanager
def replacing_together(*paths: PathLike) -> Iterator[list[Path]]:
    """The same for files that belong together. An interruption leaves all old, or all new."""
    targets = [check_writable(path).resolve() for path in paths]
    temporaries = [
        target.with_name(f".{target.name[:50]}.{uuid.uuid4().hex[:8]}.tmp") for target in targets
    ]
    try:
        yield temporaries
        for target, temporary in zip(targets, temporaries, strict=True):
            with temporary.open("rb+") as file:
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, temporary)
        with uninterrupted():
            for target, temporary in zip(targets, temporaries, strict=True):
                _replace(temporary, target)
    except OSError as error:
        names = {None: paths[0]} | dict(zip(map(str, temporaries), paths, strict=True))
        if error.errno is None or error.filename not in names:
            raise
        raise type(error)(error.errno, error.strerror, str(names[error.filename])) from error
    finally:
        for temporary in temporaries:
            temporary.unlink(missing_ok=True)


def _replace(temporary: Path, target: Path) -> None:
    """Windows cannot replace a file while it is open, as it is for a moment in a search."""
    deadline = time.monotonic() + (_PATIENCE if sys.platform == "win32" else 0)
    while True:
        try:
            temporary.replace(target)
            return
        except PermissionError:
            if time.monotonic() >= deadline:
                raise
            time.sleep(0.05)


def check_pickle(version: int, kind: str, newest: int) -> int:
    """Refuse a pickled state from a newer release. One that has no version counts as 1."""
    if version > newest:
        raise ValueError(
            f"this {kind} was pickled in version {version}, but this release reads up to "
            f"{newest}; upgrade mxl_torch"
        )
    return version


def _checksum(arrays: dict[str, NDArray[Any]], header: str) -> str:
    total = zlib.crc32(header.encode())
    for name in sorted(arrays):
        total = zlib.crc32(arrays[name].reshape(-1).view(np.uint8).data, total)
    return f"{total:08x}"


def write_container(
    path: PathLike, kind: str, version: int, arrays: dict[str, NDArray[Any]], header: dict[str, Any]
) -> str | None:
    """Save arrays and a JSON header as one safetensors file, and return its `checksum_of`."""
    with replacing(path) as temporary:
        temporary.write_bytes(container(kind, version, arrays, header))
        return checksum_of(temporary)


def container(
    kind: str, version: int, arrays: dict[str, NDArray[Any]], header: dict[str, Any]
) -> bytes:
    """The contents of such a file."""
    arrays = {name: np.asarray(array, order="C") for name, array in arrays.items()}
    text = json.dumps(header, allow_nan=False)
    metadata = {
        "format": f"mxl_torch.{kind}",
        "format_version": str(version),
        "header": text,
        "crc32": _checksum(arrays, text),
    }
    return safetensors.numpy.save(arrays, metadata)


def _opened(path: PathLike) -> Any:
    """Not through a memory map, which kills the process if the file is overwritten meanwhile."""
    return safetensors.safe_open(path, "numpy", backend="pread")


def checksum_of(path: PathLike) -> str | None:
    """What tells such a file's contents from others; None if it is none, or cannot be read."""
    with (
        suppress(OSError, safetensors.SafetensorError),
        _opened(path) as file,
    ):
        return (file.metadata() or {}).get("crc32")
    return None


def read_container(
    path: PathLike, kind: str, newest: int
) -> tuple[dict[str, NDArray[Any]], dict[str, Any]]:
    """The arrays and header that `write_container` saved. Nothing in the file is executed."""
    path = check_readable(path)
    try:
        with _opened(path) as file:
            metadata = file.metadata() or {}
            found = metadata.get("format", "")
            if found != f"mxl_torch.{kind}":
                holds = found.replace(".", " ") if found.startswith("mxl_torch.") else "other data"
                raise ValueError(f"{path}: not an mxl_torch {kind} file; it holds {holds}")
            version = metadata.get("format_version", "")
            if not version.isdigit() or int(version) > newest:
                raise ValueError(
                    f"{path}: {kind} format version {version}, but this release reads up to "
                    f"{newest}; upgrade mxl_torch"
                )
            arrays = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    except (safetensors.SafetensorError, TypeError) as error:
        raise ValueError(f"{path}: damaged, or not an mxl_torch {kind} file ({error})") from error
    if _checksum(arrays, metadata.get("header", "")) != metadata.get("crc32"):
        raise ValueError(f"{path}: damaged; its contents do not match its checksum")
    return arrays, json.loads(metadata["header"])

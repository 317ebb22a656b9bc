"""Text files that are compressed."""

import bz2
import gzip
import lzma
import zipfile
import zlib
from pathlib import Path
from typing import Any

from mxl_torch._runtime.extras import optional

SUFFIXES = (".gz", ".bz2", ".xz", ".zst", ".zip")
MAX_TEXT_BYTES = 2**32
_DAMAGE = (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


def suffix_of(path: Path) -> str:
    """The suffix that tells a file's format: ``.csv`` for ``a.CSV.gz``."""
    name = Path(path.name.lower())
    return Path(name.stem).suffix if name.suffix in SUFFIXES else name.suffix


def contents(path: Path) -> bytes:
    """A file's bytes, decompressed. Its start tells how, since browsers unpack without renaming."""
    with path.open("rb") as file:
        start = file.read(10)
    try:
        if (stream := _decompressed(path, start)) is None:
            return path.read_bytes()
        # It is measured first, so that one that is too large never fills the memory.
        size = 0
        with stream:
            while size <= MAX_TEXT_BYTES and (block := stream.read(2**24)):
                size += len(block)
        if size <= MAX_TEXT_BYTES:
            with _decompressed(path, start) as stream:
                return bytes(stream.read(size))
    except _DAMAGE as error:
        raise ValueError(f"{path}: damaged, and cannot be decompressed ({error})") from error
    raise ValueError(
        f"{path}: holds more than {MAX_TEXT_BYTES:,} bytes of text; use .npy or Parquet"
    )


def _decompressed(path: Path, start: bytes) -> Any:
    if start.startswith(b"\x1f\x8b"):
        return gzip.open(path)
    if start.startswith(b"BZh") and start.endswith(b"1AY&SY"):
        return bz2.open(path)
    if start.startswith(b"\xfd7zXZ"):
        return lzma.open(path)
    if start.startswith(b"\x28\xb5\x2f\xfd"):
        arrow = optional("pyarrow", "parquet", f"{path}: reading Zstandard")
        return arrow.input_stream(path, compression="zstd")
    if start.startswith(b"PK") and path.suffix.lower() == ".zip":
        with zipfile.ZipFile(path) as archive:
            names = [n for n in archive.namelist() if not (n.endswith("/") or "__MACOSX" in n)]
            if len(names) != 1:
                raise ValueError(f"{path}: holds {len(names)} files; unpack it, and give one")
            return archive.open(names[0])
    return None

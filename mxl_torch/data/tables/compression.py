"""Text files that are compressed."""

import zipfile
from pathlib import Path

from fsspec.compression import compr
from fsspec.utils import infer_compression

from mxl_torch._runtime.extras import optional

SUFFIXES = (".gz", ".bz2", ".xz", ".zst", ".zip")
MAX_TEXT_BYTES = 2**32


def suffix_of(path: Path) -> str:
    """The suffix that tells a file's format: ``.csv`` for ``a.CSV.gz``."""
    name = Path(path.name.lower())
    return Path(name.stem).suffix if name.suffix in SUFFIXES else name.suffix


def contents(path: Path) -> bytes:
    """A file's bytes, decompressed as its suffix says."""
    if (suffix := path.suffix.lower()) not in SUFFIXES:
        return path.read_bytes()
    if not (kind := infer_compression(path.name)):
        optional("backports.zstd", "zstd", f"{path}: reading Zstandard")
    try:
        member = {"filename": _only_file(path)} if suffix == ".zip" else {}
        with path.open("rb") as file, compr[kind](file, mode="rb", **member) as stream:
            if stream.seek(MAX_TEXT_BYTES + 1) <= MAX_TEXT_BYTES:  # which fills no memory
                stream.seek(0)
                return bytes(stream.read())
    except MemoryError:
        raise
    except Exception as error:  # each decoder has errors of its own
        raise ValueError(
            f"{path}: cannot be decompressed ({error}); unpack it, or if it is unpacked already, "
            f"take {suffix} off its name"
        ) from error
    raise ValueError(
        f"{path}: holds more than {MAX_TEXT_BYTES:,} bytes of text; use .npy or Parquet"
    )


def _only_file(path: Path) -> str:
    """fsspec would take the first, and pass over the rest."""
    with zipfile.ZipFile(path) as archive:
        names = [n for n in archive.namelist() if not (n.endswith("/") or "__MACOSX" in n)]
    if len(names) != 1:
        raise ValueError(f"it holds {len(names)} files")
    return names[0]

"""HDF5. An array goes by its path in the file, such as ``train/embeddings``."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mxl_torch._inputs.arrays import Array
from mxl_torch._runtime.extras import optional
from mxl_torch.data.formats.archive import Archive, Entry, check_size
from mxl_torch.data.options import Options


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    h5py = optional("h5py", "hdf5", f"{path}: reading HDF5")
    try:
        with h5py.File(path, "r") as file:
            yield file
    except (OSError, RuntimeError, KeyError, TypeError) as error:
        raise ValueError(f"{path}: damaged, in use, or not an HDF5 file ({error})") from error


def read(path: Path, _: Options) -> Archive:
    """The file's own arrays. Links to other files are not followed."""
    entries: dict[str, Entry] = {}

    def visit(name: str, node: Any) -> None:
        if "pandas_type" in node.attrs:
            raise ValueError(f"{path}: is in pandas' own layout; save the frame with to_parquet")
        if getattr(node, "shape", None):
            entries[name] = Entry(node.shape, node.dtype.kind, partial(_load, path, name))

    with _opened(path) as file:
        file.visititems(visit)
    return Archive(path, entries)


def _load(path: Path, name: str) -> Array:
    """An array, memory-mapped if it is stored in one piece."""
    with _opened(path) as file:
        node, where = file[name], f"{path}, array {name!r}"
        if node.external or node.is_virtual:
            raise ValueError(f"{where}: its values are in other files; give those")
        offset, plain = node.id.get_offset(), node.dtype.kind in "fiu"
        mappable = offset and plain and node.id.get_storage_size() == node.nbytes
        if mappable and offset + node.nbytes <= path.stat().st_size:
            return np.memmap(path, node.dtype, "r", offset, node.shape)
        check_size(node.nbytes, where)
        return node[()]

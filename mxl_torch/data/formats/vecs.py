"""``.fvecs`` and ``.bvecs``: each row is its length as a 32-bit integer, and then its entries.

faiss has a reader for these, but reading a file must not import faiss.
"""

from pathlib import Path

import numpy as np

from mxl_torch.data.formats.archive import Archive
from mxl_torch.data.options import Options


def read(path: Path, _: Options) -> Archive:
    """The rows, memory-mapped."""
    entry = np.dtype("<f4" if path.suffix.lower() == ".fvecs" else "u1")
    raw = np.memmap(path, np.uint8, "r")
    width = int.from_bytes(raw[:4].tobytes(), "little", signed=True)
    stride = 4 + width * entry.itemsize
    if width < 1 or len(raw) % stride:
        raise ValueError(
            f"{path}: damaged, or not a {path.suffix} file; "
            f"{len(raw):,} bytes are no whole number of rows of length {width:,}"
        )
    rows = raw.reshape(-1, stride)
    if (wrong := np.flatnonzero(rows[:, :4].view("<i4") != width)).size:
        raise ValueError(
            f"{path}: row {wrong[0]} (counting from 0) has another length than the first's {width}"
        )
    return Archive.of(path, {"": rows[:, 4:].view(entry)})

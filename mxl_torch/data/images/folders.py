"""Finding the files and images below a folder."""

import os
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from mxl_torch._inputs.arrays import cell_text
from mxl_torch.data.dataset import Dataset
from mxl_torch.data.images.decoding import is_raw

# What systems and tools add to a folder, besides hidden files
_CLUTTER = re.compile(
    r"(?i)__macosx|__pycache__|_vti_\w+|@eadir|@__thumb|[$#@]recycle(\.bin)?"
    r"|[#@](recently-)?snapshot|lost\+found|system volume information"
)


def walk(folder: Path, above: frozenset[Path] = frozenset()) -> Iterator[Path]:
    """Every visible file below a folder. Links are followed, but not in circles."""
    if (real := folder.resolve()) in above:
        return
    for path in folder.iterdir():
        if not path.name.startswith(".") and not _CLUTTER.fullmatch(path.name):
            yield from walk(path, above | {real}) if path.is_dir() else [path]


def printable(name: str) -> str:
    """A file name as text, even if its bytes are not UTF-8."""
    return cell_text(os.fsencode(name))


def list_images(images: list[Path], folder: Path) -> Dataset:
    """A folder's images, sorted by their paths there, which are their ids.

    A camera's raw file is passed over if the same photo lies beside it in another format.
    """
    developed = {path.with_suffix("") for path in images if not is_raw(path)}
    kept = (path for path in images if not (is_raw(path) and path.with_suffix("") in developed))
    named = sorted((printable(path.relative_to(folder).as_posix()), path) for path in kept)
    ids = np.array([name for name, _ in named])
    return Dataset.of_images([path for _, path in named], ids=ids, _own_order=True)

"""Finding the files and images below a folder."""

import os
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from mxl_torch._inputs.arrays import cell_text
from mxl_torch.data.dataset import Dataset
from mxl_torch.data.images.decoding import check_supported

_CLUTTER = {"__macosx", "@eadir", "$recycle.bin"}


def walk(folder: Path, above: frozenset[Path] = frozenset()) -> Iterator[Path]:
    """Every visible file below a folder. Links are followed, but not in circles."""
    if (real := folder.resolve()) in above:
        return
    for path in folder.iterdir():
        if not path.name.startswith(".") and path.name.casefold() not in _CLUTTER:
            yield from walk(path, above | {real}) if path.is_dir() else [path]


def printable(name: str) -> str:
    """A file name as text, even if its bytes are not UTF-8."""
    return cell_text(os.fsencode(name))


def list_images(images: list[Path], folder: Path) -> Dataset:
    """Those of a folder's images that can be read, sorted by their paths there, which are ids."""
    refusals: dict[str, Exception] = {}
    for suffix, path in {path.suffix.lower(): path for path in images}.items():
        try:
            check_supported(path)
        except (ValueError, ImportError) as error:
            refusals[suffix] = error
    named = sorted(
        (printable(path.relative_to(folder).as_posix()), path)
        for path in images
        if path.suffix.lower() not in refusals
    )
    for suffix, refusal in refusals.items():
        if not named:
            raise refusal
        count = sum(path.suffix.lower() == suffix for path in images)
        warnings.warn(f"{count:,} {suffix} images are left out, such as {refusal}", stacklevel=2)
    return Dataset.of_images([path for _, path in named], ids=np.array([n for n, _ in named]))

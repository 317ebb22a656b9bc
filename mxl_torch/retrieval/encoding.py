"""From whatever an index is given, such as paths or images, to signatures that fit it."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from mxl_torch.data import read
from mxl_torch.data.dataset import Dataset
from mxl_torch.data.images.decoding import is_image_name
from mxl_torch.data.images.folders import walk
from mxl_torch.data.images.queries import QueryEncoder, as_images
from mxl_torch.retrieval.projection import checked_rows


def reading_options(path: Path, split: str, with_classes: bool) -> dict[str, Any]:
    """For `read`. Where the classes do not matter, a path's folders need not make them clear."""
    depth = {"label_depth": -1} if path.is_dir() and not with_classes else {}
    return {"default_splits": [split, "all"], **depth}


def rows_of(
    given: Any, index: Any, encoder: QueryEncoder, split: str, with_classes: bool
) -> Dataset:
    """Of a path that has splits, that is the named one if it is there."""
    if isinstance(given, str | os.PathLike) and not is_image_name(os.fspath(given)):
        if (path := Path(given)).is_dir() and any(is_image_name(f.name) for f in walk(path)):
            encoder.check()
        options = reading_options(path, split, with_classes)
        given = read(path, like=index, progress=False, device="cpu", **options)
    elif (images := as_images(given)) is not None:
        rows = encoder.rows(images)
        given = replace(given, signatures=rows.signatures) if isinstance(given, Dataset) else rows
    return checked_rows(given, index.dim, "index", index.source)

"""Pictures that are copies of each other, though resized or saved again.

An encoder can set such copies as far apart as different photos. Their thumbnails hardly differ.
"""

from contextlib import suppress
from pathlib import Path

import numpy as np
import torch
from PIL import Image

from mxl_torch._inputs.arrays import Array
from mxl_torch._runtime.progress import Task
from mxl_torch._runtime.threads import in_order, workers
from mxl_torch.data.dataset import Dataset
from mxl_torch.data.images.datasets import picture_of
from mxl_torch.data.images.decoding import quietly
from mxl_torch.retrieval.duplicates.graph import Graph
from mxl_torch.retrieval.duplicates.grouping import FEW, copy_distance, groups

_SIDE = 16
# In shares of a picture's contrast. Copies of the grocery photos are within 0.03, and the frames of
# one burst over 0.13 apart. Small drawings that were resized without smoothing reach 0.1.
_NEAR = 0.1
_FAINT = 0.02  # of the full range; it is added to the contrast, so that noise is not magnified


def copied_pictures(dataset: Dataset, backend: str) -> list[Array]:
    """The rows of each set of copies, among the images that can still be read."""
    if dataset.files is None:
        return []

    def look(row: int) -> Array | None:
        try:
            return _look(picture_of(dataset, row, 8 * _SIDE))
        except ValueError:
            return None

    task, cores = (
        Task("comparing the pictures", len(dataset), "images", 0.3),
        torch.get_num_threads(),
    )
    looks: dict[int, Array] = {}
    with quietly(), workers(cores) as pool:
        for row, found in enumerate(in_order(pool, look, range(len(dataset)), 4 * cores)):
            looks |= {} if found is None else {row: found}
            task.advance()
    if len(looks) < 2:
        return []
    rows, graph = np.array(list(looks)), Graph.of(np.array(list(looks.values())), backend)
    # Where all pictures are alike at this size, as pages of text are, a copy has to be nearer.
    limit = _NEAR if len(graph.points) < 4 * FEW else min(_NEAR, copy_distance(graph, None))
    return [rows[group] for group in groups(graph, limit, None)[0]]


def size_of(dataset: Dataset, row: int) -> tuple[int, int, int]:
    """The width and height of a row's image, and its file's bytes; zeros if it has none."""
    if dataset.files is not None:
        file = Path(dataset.files[row])
        with suppress(OSError, Image.DecompressionBombError), quietly(), Image.open(file) as image:
            return *image.size, file.stat().st_size
    return 0, 0, 0


def _look(picture: Image.Image) -> Array:
    """Its pattern in units of its contrast, and then its mean colour and its shape."""
    small = np.asarray(picture.resize((_SIDE, _SIDE), Image.Resampling.BILINEAR), np.float32) / 255
    pattern = (small - (colour := small.mean((0, 1)))).ravel()
    pattern /= np.linalg.norm(pattern) + _FAINT * len(pattern) ** 0.5
    return np.r_[pattern, 2 * colour, np.log(picture.width / picture.height) / 2].astype(np.float32)

"""Writing a dataset for later commands to read."""

import json
import zipfile
from typing import Any

import numpy as np

from mxl_torch._runtime.storage import PathLike, replacing
from mxl_torch.data.dataset import Dataset
from mxl_torch.data.formats.archive import SAVED
from mxl_torch.data.formats.numpy_files import FORMAT_VERSION, HEADER, add_arrays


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
    arrays: dict[str, Any] = {name: getattr(dataset, role) for role, name in SAVED.items()}
    arrays[HEADER] = np.array(json.dumps(header))
    with replacing(path) as temporary, zipfile.ZipFile(temporary, "w") as archive:
        add_arrays(archive, arrays)

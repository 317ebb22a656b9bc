"""Writing a dataset for later commands to read."""

import json
import zipfile
from dataclasses import replace
from typing import Any

import numpy as np

from mxl_torch._runtime.storage import PathLike, replacing
from mxl_torch.data.dataset import METADATA, Dataset
from mxl_torch.data.formats.archive import SAVED
from mxl_torch.data.formats.numpy_files import FORMAT_VERSION, HEADER, add_arrays
from mxl_torch.data.locations import moved, storing, with_model_moved


def save(dataset: Dataset, path: PathLike) -> None:
    """Write a dataset as ``.npz``. A file that is there stays whole if this fails.

    Args:
        dataset: The rows to write. `read` gives them back with their labels, ids and source.
        path: The file. No suffix is added, and `read` needs it to end in ``.npz``.

    Raises:
        OSError: If the file cannot be written.
    """
    with replacing(path) as temporary, zipfile.ZipFile(temporary, "w") as archive:
        add_arrays(archive, {"signatures": dataset.signatures} | beside_signatures(dataset, path))


def beside_signatures(dataset: Dataset, path: PathLike) -> dict[str, Any]:
    """The other arrays of the ``.npz`` file at this path."""
    move = storing(path)
    dataset = replace(dataset, files=moved(dataset.files, move))
    causes = (message.partition(": ") for message in dataset.skipped)
    header = {
        "format_version": FORMAT_VERSION,
        "source": with_model_moved(dataset.source, move),
        "skipped": [move(file) + mark + cause for file, mark, cause in causes],
    }
    arrays = {name: getattr(dataset, role) for role, name in SAVED.items() if role != "signatures"}
    arrays |= {f"mxl_{METADATA}{name}": cells for name, cells in dataset.metadata.items()}
    return arrays | {HEADER: np.array(json.dumps(header))}

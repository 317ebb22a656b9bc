"""Tables that lie among images, or beside their folder, and say what they show."""

import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from mxl_torch._runtime.arguments import argument
from mxl_torch.data.dataset import Dataset
from mxl_torch.data.formats import open_file
from mxl_torch.data.images.layouts import by_folders
from mxl_torch.data.options import Options
from mxl_torch.data.sidecars.joining import said_of, with_said
from mxl_torch.data.sidecars.naming import Names
from mxl_torch.data.splits import SPLIT_NAMES, split_name
from mxl_torch.data.tables.compression import suffix_of
from mxl_torch.data.tables.delimited import Sheet
from mxl_torch.data.tables.image_paths import of_its_split
from mxl_torch.data.tables.path_lists import is_path_list
from mxl_torch.data.tables.table import Table

_TABLES = (".csv", ".tsv", ".jsonl", ".parquet")
# The labels in these are guesses: a competition's form, or a model's answers.
_GUESSES = re.compile("submission|confidence|distance", re.IGNORECASE)


def with_metadata(
    images: Dataset, folder: Path, files: list[Path], options: Options, need_labels: bool
) -> Dataset:
    """The images with what tables among the folder's ``files`` say, or else what their paths do."""
    names, said, faults = images.names().tolist(), [], list[ValueError | ImportError]()
    for file in sorted(file for file in files if suffix_of(file) in _TABLES):
        try:
            said += _said(images, file, options)
        except (ValueError, ImportError) as error:
            if file.name.lower().startswith("metadata.") and not isinstance(error, _NoLabelsError):
                raise
            faults.append(error)
    if options.label_depth:
        said = [{role: one[role] for role in one.keys() - {"labels"}} for one in said]
    is_labelled = any("labels" in one for one in said)
    images = replace(images, **by_folders(names, folder, 0 if is_labelled else options.label_depth))
    if not is_labelled and (images.labels is None or (images.labels == "").any()):
        said += [
            one
            for file in _path_lists(images, files, options)
            for one in _said(images, file, options)
        ]
    images = with_said(images, said, folder) if said else images
    if (
        faults
        and not is_labelled
        and (options.label_column or (need_labels and images.labels is None))
    ):
        raise faults[0]
    return images


class _NoLabelsError(ValueError):
    """A table is about the images, but it is not known which of its columns to use."""


def _said(images: Dataset, file: Path, options: Options) -> list[dict[str, np.ndarray]]:
    """What a table says of the images in its folder and below, if it is about those."""
    table = open_file(file, options)
    assert isinstance(table, Table)
    assert images.files is not None
    if _GUESSES.search(file.name) or any(map(_GUESSES.fullmatch, table.names)):
        return []
    home = f"{file.parent.absolute()}/".replace("\\", "/")
    near = np.array([path.replace("\\", "/").startswith(home) for path in images.files.tolist()])
    near |= not near.any()  # as for a table in annotations/
    if (own := near & of_its_split(file, images.names())).any():
        near = own
    columns = list(range(len(table.names)))
    if Names(images.names()[near], images.files[near]).column(table, columns) is None:
        return []
    asked = (options.label, options.id_column, options.group_column)
    if not any(name and table.find(name) is not None for name in asked):
        raise _NoLabelsError(
            f"{file}: no column named {options.label!r} among {table.listing()}; "
            f"name the column of classes with {argument('label_column')}"
        )
    known = said_of(images.take(near), table, options, False)
    if not SPLIT_NAMES & set(map(split_name, known.get("splits", ()))):
        known.pop("splits", None)  # such as the numbers of folds
    rows = known["rows"]
    return [known | {"rows": np.where(rows < 0, -1, np.flatnonzero(near)[rows])}]


def _path_lists(images: Dataset, files: list[Path], options: Options) -> list[Path]:
    """Lists of paths and labels in the folders of images that lack a class, or above them."""
    assert images.files is not None
    lacking = images.files if images.labels is None else images.files[images.labels == ""]
    paths = list(map(Path, lacking.tolist()))
    above, stems = {folder for path in paths for folder in path.parents}, {p.stem for p in paths}
    found = []
    for file in sorted(file for file in files if file.suffix.lower() == ".txt"):
        if file.absolute().parent in above and file.stem not in stems:  # which would be a caption
            with suppress(ValueError):
                found += [file] * is_path_list(Sheet.open(file, options.encoding))
    return found

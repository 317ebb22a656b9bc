"""Tables that lie among images, or beside their folder, and say what they show."""

import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from mxl_torch._inputs.arrays import Array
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
    said, faults = [], list[Exception]()
    for file in sorted(file for file in files if suffix_of(file) in _TABLES):
        is_metadata = file.name.lower().startswith("metadata.")
        try:
            table = _table(file, options)
        except (ValueError, ImportError) as error:
            if is_metadata:
                raise
            faults.append(error)  # it may have nothing to do with the images
            continue
        if (near := _about(table, images)) is None:
            continue
        asked = (options.label, options.id_column, options.group_column, *options.keep)
        if _has_guesses(table) and not is_metadata:
            remedy = f"if its labels are true, give it with {argument('labels')}"
            faults.append(ValueError(f"{file}: may hold guesses; {remedy}"))
        elif any(name and table.find(name) is not None for name in asked):
            said.append(_said(table, images, near, options))
        else:
            problem = f"{file}: no column named {options.label!r} among {table.listing()}"
            remedy = f"name the column of classes with {argument('label_column')}"
            faults.append(ValueError(f"{problem}; {remedy}"))
    if options.label_depth:
        said = [{role: one[role] for role in one.keys() - {"labels"}} for one in said]
    is_labelled = any("labels" in one for one in said)
    depth = 0 if is_labelled else options.label_depth
    images = replace(images, **by_folders(images.names().tolist(), folder, depth))
    if not is_labelled and (images.labels is None or (images.labels == "").any()):
        for table in (_table(file, options) for file in _path_lists(images, files, options)):
            if (near := _about(table, images)) is not None and not _has_guesses(table):
                said.append(_said(table, images, near, options))
    images = with_said(images, said, folder) if said else images
    is_lacking = options.label_column or (need_labels and images.labels is None)
    if faults and is_lacking and not is_labelled:
        raise faults[0]
    return images


def _table(file: Path, options: Options) -> Table:
    table = open_file(file, options)
    assert isinstance(table, Table)
    return table


def _has_guesses(table: Table) -> bool:
    return bool(_GUESSES.search(table.path.name)) or any(map(_GUESSES.fullmatch, table.names))


def _about(table: Table, images: Dataset) -> Array | None:
    """Which images are in the table's folder or below, if it names any of those."""
    assert images.files is not None
    home = f"{table.path.parent.absolute()}/".replace("\\", "/")
    near = np.array([path.replace("\\", "/").startswith(home) for path in images.files.tolist()])
    near |= not near.any()  # as for a table in annotations/
    if (own := near & of_its_split(table.path, images.names())).any():
        near = own
    names = Names(images.names()[near], images.files[near])
    return None if names.column(table, list(range(len(table.names)))) is None else near


def _said(table: Table, images: Dataset, near: Array, options: Options) -> dict[str, Array]:
    """What a table says of the images that are ``near`` it."""
    known = said_of(images.take(near), table, options, False)
    if not SPLIT_NAMES & set(map(split_name, known.get("splits", ()))):
        known.pop("splits", None)  # such as the numbers of folds
    rows = known["rows"]
    return known | {"rows": np.where(rows < 0, -1, np.flatnonzero(near)[rows])}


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

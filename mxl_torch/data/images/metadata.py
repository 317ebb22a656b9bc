"""The metadata files of Hugging Face's imagefolder, which say what the images beside them show."""

import posixpath
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

from mxl_torch._inputs.arrays import Array, cell_text
from mxl_torch._runtime.arguments import argument
from mxl_torch.data.dataset import Dataset
from mxl_torch.data.formats import open_file
from mxl_torch.data.images.decoding import is_image_name
from mxl_torch.data.images.folders import printable
from mxl_torch.data.images.layouts import by_folders
from mxl_torch.data.options import Options
from mxl_torch.data.splits import SPLIT_NAMES, split_name
from mxl_torch.data.tables.compression import suffix_of
from mxl_torch.data.tables.table import Table

_SUFFIXES = (".csv", ".jsonl", ".parquet")


def with_metadata(
    images: Dataset, folder: Path, files: list[Path], options: Options, need_labels: bool
) -> Dataset:
    """The images with what metadata among the folder's ``files`` says, or else their paths."""
    rows = {name: row for row, name in enumerate(images.names().tolist())}
    columns = {"labels": options.label, "ids": options.id_column, "splits": "split"}
    columns["groups"] = options.group_column
    said: dict[str, Array] = {}
    tables = [_table(file, options) for file in sorted(files) if _is_metadata(file)]
    for table, column in (pair for pair in tables if pair):
        places = _places(table, column, folder, rows)
        for role, name in columns.items():
            if name and (role_column := table.find(name)) is not None:
                cells = said.setdefault(role, np.full(len(images), "", object))
                _fill(cells, places, table, role_column)
        if "labels" not in said and options.label_column:
            table.find(options.label, required=True)

    if not SPLIT_NAMES & set(map(split_name, said.get("splits", ()))):
        said.pop("splits", None)  # such as the numbers of folds
    if options.label_depth:
        said.pop("labels", None)
    known = by_folders(list(rows), None if "labels" in said else folder, options.label_depth)
    known |= {role: cells.astype(str) for role, cells in said.items()}
    if "ids" in said:
        known["ids"] = np.where(said["ids"] == "", images.names(), said["ids"]).astype(str)
    asked = need_labels and "labels" not in said and not options.label_depth
    if asked and (pair := next(filter(None, tables), None)):
        problem = f"{pair[0].path}: no column named 'label' among {pair[0].listing()}"
        remedy = f"name the column of classes with {argument('label_column')}"
        if known["labels"] is None:
            raise ValueError(f"{problem}; {remedy}")
        warnings.warn(f"{problem}, so the sub-folders are the classes; or {remedy}", stacklevel=2)
    return replace(images, **known)


def _is_metadata(file: Path) -> bool:
    return file.name.lower().startswith("metadata.") and suffix_of(file) in _SUFFIXES


def _table(file: Path, options: Options) -> tuple[Table, int] | None:
    """The file's table and its column of image names, if it is about the images."""
    try:
        table = open_file(file, options)
    except (ValueError, ImportError) as error:
        warnings.warn(f"{error}; this file is passed over", stacklevel=2)
        return None
    assert isinstance(table, Table)
    columns = [
        column
        for column in range(len(table.names))
        if len(table) and is_image_name(str(table.columns[column][0]))
    ]
    if (named := table.find("file_name")) is not None:
        return table, named
    if not columns and table.find(options.label) is not None:
        warnings.warn(
            f"{file} has labels but no column file_name, so it is passed over; "
            f"to use it, give it with {argument('labels')}",
            stacklevel=2,
        )
    return (table, columns[0]) if columns else None


def _places(table: Table, column: int, folder: Path, rows: dict[str, int]) -> Array:
    """For each of the table's rows, the row of the image that it names, or -1."""
    home = printable(table.path.parent.relative_to(folder).as_posix())
    names = [cell_text(cell).replace("\\", "/") for cell in table.text(column).tolist()]
    places = np.array([rows.get(posixpath.normpath(f"{home}/{name}"), -1) for name in names], int)
    if (lost := np.flatnonzero(places < 0)).size:
        warnings.warn(
            f"{table.path}: {len(lost):,} of its {len(names):,} rows name no image there, "
            f"such as {names[lost[0]]!r}",
            stacklevel=2,
        )
    return places


def _fill(cells: Array, places: Array, table: Table, column: int) -> None:
    for row, (place, text) in enumerate(
        zip(places, table.text(column, True).tolist(), strict=True)
    ):
        if place >= 0 and text:
            if cells[place] not in ("", text):
                raise ValueError(
                    f"{table.locate(row, column)}: {text!r}, "
                    f"but an earlier row has {cells[place]!r} for the same image"
                )
            cells[place] = text

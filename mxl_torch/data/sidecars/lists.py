"""Files that go with signatures, and give their labels and ids."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mxl_torch._inputs.arrays import Array, as_text, check_length
from mxl_torch._inputs.data_frames import key
from mxl_torch._inputs.labels import flat_labels
from mxl_torch._inputs.texts import concatenated
from mxl_torch._runtime.arguments import argument
from mxl_torch._runtime.storage import check_readable
from mxl_torch.data.dataset import Dataset, with_roles
from mxl_torch.data.formats import is_delimited, open_file
from mxl_torch.data.formats.archive import Archive, details
from mxl_torch.data.images.folders import walk
from mxl_torch.data.options import Options
from mxl_torch.data.sidecars.joining import said_of, with_said
from mxl_torch.data.sidecars.naming import Names
from mxl_torch.data.sources import shards
from mxl_torch.data.tables.compression import suffix_of
from mxl_torch.data.tables.delimited import Sheet
from mxl_torch.data.tables.path_lists import is_path_list
from mxl_torch.data.tables.table import check_not_rounded

_NOTHING = Dataset(np.empty((0, 0)))
_HEADINGS = {
    "labels": {"label", "labels", "class", "category", "target"},
    "ids": {"id", "ids", "name", "path", "file", "filename", "file_name", "image", "image_path"},
}


def with_labels(dataset: Dataset, path: Path, options: Options, needed: bool) -> Dataset:
    """Add what a file says: by name if it names any of the items, and otherwise in order.

    Unless labels are ``needed``, it may give just ids.
    """
    known = _read(path, "labels", dataset, options, needed)
    if "rows" not in known and dataset.ids is not None and "ids" in known:
        known["names"] = known.pop("ids")
        known["rows"] = Names(dataset.ids, dataset.files).rows(known["names"].tolist())
    if "rows" in known:
        return with_said(dataset, [known], path)
    _check_order(dataset, path, "labels")
    for role, values in known.items():
        check_length(len(values), len(dataset), f"{path}: {role}")
    return with_roles(dataset, known)


def with_ids(dataset: Dataset, path: Path, options: Options) -> Dataset:
    """Name the rows, in order, as a file lists them."""
    if dataset.files is not None and not dataset.signatures.shape[1]:
        raise ValueError(f"{path}: a list of ids is for signatures; images go by their paths")
    _check_order(dataset, path, "ids")
    ids = read_ids(path, options, len(dataset))
    return replace(dataset, ids=as_text(ids, len(dataset), f"{path}: ids"))


def read_ids(path: Path, options: Options, count: int = 0) -> Array:
    """The ids that a file lists. Their expected ``count`` helps to tell a heading from an id."""
    return _read(
        path, "ids", Dataset(np.empty((count, 0))), replace(options, label_column=None), False
    )["ids"]


def _check_order(dataset: Dataset, path: Path, role: str) -> None:
    """A bare list follows the order of a file's rows. That of a folder is anybody's guess."""
    is_embedded = dataset.files is not None and dataset.signatures.shape[1]
    if len(dataset) > 1 and (is_embedded or dataset._own_order):
        remedy = (
            "give a table with a column of their names"
            if dataset.ids is not None
            else f"give one split's file, or save the {role} with the signatures"
        )
        raise ValueError(
            f"{path}: names none of the items, and their order is not certain; {remedy}"
        )


def _read(
    path: Path, role: str, dataset: Dataset, options: Options, needed: bool
) -> dict[str, Any]:
    """What a file, or a folder of parts, says of the dataset. A bare list has the ``role``."""
    if path.is_dir():
        if not (found := shards.families(list(walk(path)), path)):
            raise ValueError(f"{path}: no {role} were found in this folder or below")
        parts = [
            _read(file, role, _NOTHING, options, needed) for file in shards.the_parts(found, path)
        ]
        shared = [name for name in parts[0] if all(name in part for part in parts)]
        known = {name: concatenated([part[name] for part in parts]) for name in shared}
    elif is_delimited(check_readable(path)) and (
        known := _lines(path, role, len(dataset), options)
    ):
        return known
    elif isinstance(contents := open_file(path, options, or_text=True), Archive):
        known = _from_archive(contents, role, options)
    elif not contents.has_header and len(contents.names) == 1:
        cells = contents.columns[0]  # one list in JSON is read as one row
        cells = cells[0] if cells.ndim == 2 and len(cells) == 1 else cells
        known = {role: replace(contents, columns=[cells]).text(0, blanks=True)}
    else:
        known = said_of(dataset, contents, options, needed)
    wanted = {role, "ids"} if role == "labels" and not needed else {role}
    if not (wanted & known.keys() or ("rows" in known and not needed)):
        names = {"labels": "label_column", "ids": "id_column"}
        options_to_give = " or ".join(argument(names[missing]) for missing in sorted(wanted))
        raise ValueError(f"{path}: found no {role}; name their column with {options_to_give}")
    return known


def _from_archive(archive: Archive, role: str, options: Options) -> dict[str, Any]:
    entries = list(archive.entries.values())
    if len(entries) != 1:
        return details(archive, options, max((e.shape[0] for e in entries if e.shape), default=0))
    array = flat_labels(entries[0].load(), str(archive.path))
    return {role: as_text(array, len(np.atleast_1d(array)), str(archive.path), blanks=True)}


def _lines(path: Path, role: str, count: int, options: Options) -> dict[str, Any]:
    """One label or id for each line, or nothing if the file is a table.

    A heading, and any title above it, is dropped.
    """
    asked = {"labels": options.label, "ids": options.id_column or "id"}
    sheet = Sheet.open(path, options.encoding, asked[role])
    if role == "labels" and is_path_list(sheet):
        return {}
    head = [cells for _, cells in sheet.head()]
    names = {key(asked[role]), key(options.id_column or asked[role]), *map(key, options.keep)}
    if any(len(cells) > 1 and names & {*map(key, cells)} for cells in head) or (
        suffix_of(path) in (".csv", ".tsv")
        and all(sum(map(bool, cells)) > 1 for cells in head[-3:])
    ):
        return {}
    cells = [cells[0] for _, cells in replace(sheet, delimiter="\x1f").rows()]
    headings = dict.fromkeys(map(key, [*_HEADINGS[role], asked[role]]), role)
    if len(cells) > count > 0:
        headings = {key(asked["ids"]): "ids"} | headings
    for place, cell in enumerate(cells[:5]):
        if key(cell) in headings and cells.count(cell) == 1 and (len(cells) > count or not place):
            role, cells = headings[key(cell)], cells[place + 1 :]
            break
    check_not_rounded(text := as_text(cells, len(cells), blanks=True), str(path))
    return {role: text}

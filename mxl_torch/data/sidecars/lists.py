"""Files that go with signatures, and give their labels and ids."""

import warnings
from contextlib import suppress
from dataclasses import replace
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np

from mxl_torch._inputs.arrays import Array, as_text, cell_text, check_length
from mxl_torch._inputs.data_frames import key
from mxl_torch._inputs.labels import flat_labels
from mxl_torch._inputs.texts import concatenated
from mxl_torch._runtime.arguments import argument
from mxl_torch._runtime.storage import check_readable
from mxl_torch.data.dataset import Dataset
from mxl_torch.data.formats import is_delimited, open_file
from mxl_torch.data.formats.archive import Archive, details
from mxl_torch.data.images.folders import walk
from mxl_torch.data.options import Options
from mxl_torch.data.sources import shards
from mxl_torch.data.tables.columns import annotations
from mxl_torch.data.tables.compression import suffix_of
from mxl_torch.data.tables.delimited import Sheet
from mxl_torch.data.tables.path_lists import is_path_list
from mxl_torch.data.tables.spreadsheets import warn_of_rounded

_HEADINGS = {
    "labels": {"label", "labels", "class", "category", "target"},
    "ids": {"id", "ids", "name", "path", "file", "filename", "file_name", "image", "image_path"},
}


def with_labels(dataset: Dataset, path: Path, options: Options, needed: bool) -> Dataset:
    """Add what a file says: by id where both sides have ids, and otherwise in order.

    Unless labels are ``needed``, it may give just ids.
    """
    known = _read(path, "labels", len(dataset), options, needed, dataset.ids)
    if dataset.ids is not None and "ids" in known:
        rows = _matching_rows(dataset.ids, known.pop("ids"), path, dataset.files)
        known = {role: values[rows] for role, values in known.items()}
    else:
        _warn_of_order(dataset, path, "labels")
    for role, values in known.items():
        check_length(len(values), len(dataset), f"{path}: {role}")
    return replace(dataset, **known)


def with_ids(dataset: Dataset, path: Path, options: Options) -> Dataset:
    """Name the rows, in order, as a file lists them."""
    if dataset.files is not None and not dataset.signatures.shape[1]:
        raise ValueError(f"{path}: a list of ids is for signatures; images go by their paths")
    ids = read_ids(path, options, len(dataset))
    _warn_of_order(dataset, path, "ids")
    return replace(dataset, ids=as_text(ids, len(dataset), f"{path}: ids"))


def read_ids(path: Path, options: Options, count: int = 0) -> Array:
    """The ids that a file lists. Their expected ``count`` helps to tell a heading from an id."""
    return _read(path, "ids", count, replace(options, label_column=None), False)["ids"]


def _warn_of_order(dataset: Dataset, path: Path, role: str) -> None:
    if len(dataset) > 1 and (dataset.files is not None or dataset._own_order):
        named = dataset.ids is not None or dataset.splits is None
        order = dataset.names()[:3] if named else dict.fromkeys(np.asarray(dataset.splits).tolist())
        warnings.warn(
            f"{path} names no files, so its {role} go to the rows in the order "
            f"{', '.join(order)}, ...; a table with the rows' names is safer",
            stacklevel=3,
        )


def _read(
    path: Path, role: str, count: int, options: Options, needed: bool, ids: Array | None = None
) -> dict[str, Any]:
    """What a file, or a folder of parts, says of the rows. A bare list has the ``role``.

    A column that holds the rows' ``ids`` is taken for them, whatever its name.
    """
    if path.is_dir():
        if not (found := shards.families(list(walk(path)), path)):
            raise ValueError(f"{path}: no {role} were found in this folder or below")
        parts = [_read(file, role, 0, options, needed) for file in shards.the_parts(found, path)]
        shared = [name for name in parts[0] if all(name in part for part in parts)]
        known = {
            name: concatenated([part[name] for part in parts])
            for name in shared
            if name != "_boxes"
        }
    elif is_delimited(check_readable(path)) and (known := _lines(path, role, count, options)):
        return known
    elif isinstance(contents := open_file(path, options, or_text=True), Archive):
        known = _from_archive(contents, role, options)
    elif not contents.has_header and len(contents.names) == 1:
        cells = contents.columns[0]  # one list in JSON is read as one row
        cells = cells[0] if cells.ndim == 2 and len(cells) == 1 else cells
        known = {role: replace(contents, columns=[cells]).text(0, blanks=True)}
    else:
        known, rest = annotations(contents, options, needed)
        for column in () if "ids" in known else rest:
            if ids is not None and contents.kind(column) == "text":
                with suppress(ValueError):
                    _matching_rows(ids, cells := contents.text(column), path)
                    known["ids"] = cells
    wanted = {role, "ids"} if role == "labels" and not needed else {role}
    if not wanted & known.keys():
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


def _matching_rows(ids: Array, listed: Array, path: Path, files: Array | None = None) -> list[int]:
    """For each id, its row among the listed ones.

    That is by the whole id, its file name or its stem, or else by the end of its path.
    """
    first_missing = ""
    for part in (
        str,
        lambda name: PureWindowsPath(name).name,
        lambda name: PureWindowsPath(name).stem,
    ):
        wanted, rows = (
            [part(name) for name in ids.tolist()],
            {part(name): row for row, name in enumerate(listed.tolist())},
        )
        missing = [name for name in wanted if name not in rows]
        if not missing and len(rows) == len(listed) and len(set(wanted)) == len(set(ids.tolist())):
            return [rows[name] for name in wanted]
        first_missing = missing[0] if missing else first_missing
    for names in (ids,) if files is None else (files, ids):
        if (found := _by_endings(names.tolist(), listed.tolist())) is not None:
            return found
    problem = f"has no label for {first_missing!r}" if first_missing else "repeats an id"
    raise ValueError(f"{path}: {problem}; its ids look like {str(listed[0])!r}")


def _by_endings(names: list[str], listed: list[str]) -> list[int] | None:
    """For each path, the one listed path that ends most like it. They start in other folders."""

    def endings(name: str) -> list[tuple[str, ...]]:
        parts = PureWindowsPath(cell_text(name)).parts
        return [parts[start:] for start in range(len(parts))]

    rows: dict[tuple[str, ...], list[int]] = {}
    for row, name in enumerate(listed):
        for ending in endings(name):
            rows.setdefault(ending, []).append(row)
    found = [next((rows[e] for e in endings(name) if e in rows), []) for name in names]
    if any(len(among) != 1 for among in found) or len({row for [row] in found}) < len(names):
        return None
    # A file name alone does not tell: both cat/1.jpg and dog/1.jpg have it.
    shared = (
        {*endings(name)} & {*endings(listed[row])} for name, [row] in zip(names, found, strict=True)
    )
    return [row for [row] in found] if all(max(map(len, both)) > 1 for both in shared) else None


def _lines(path: Path, role: str, count: int, options: Options) -> dict[str, Any]:
    """One label or id for each line, or nothing if the file is a table.

    A heading, and any title above it, is dropped.
    """
    asked = {"labels": options.label, "ids": options.id_column or "id"}
    sheet = Sheet.open(path, options.encoding, asked[role])
    if role == "labels" and is_path_list(sheet):
        return {}
    head = [cells for _, cells in sheet.head()]
    names = {key(asked[role]), key(options.id_column or asked[role])}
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
    warn_of_rounded(text := as_text(cells, len(cells), blanks=True), str(path))
    return {role: text}

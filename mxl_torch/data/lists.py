"""Files that go with signatures: their labels, and pairs or triplets of their ids."""

import warnings
from dataclasses import replace
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np

from mxl_torch.data.arrays import read_npy
from mxl_torch.data.dataset import Dataset
from mxl_torch.data.tables.columns import TableOptions, annotations
from mxl_torch.data.tables.delimited import Sheet, key
from mxl_torch.data.tables.table import read_table
from mxl_torch.inputs import Array, as_text, cell_text
from mxl_torch.labels import flat_labels
from mxl_torch.storage import check_readable

_LABEL_HEADERS = {"label", "labels", "class", "category", "target"}
_TRIPLET_HEADER = ["anchor", "positive", "negative"]


def with_labels(dataset: Dataset, path: Path, options: TableOptions) -> Dataset:
    """Add the labels in a file: by id where both sides have ids, and otherwise in order."""
    known = _read_labels(check_readable(path), len(dataset), options)
    if dataset.ids is not None and "ids" in known:
        rows = _matching_rows(dataset.ids, known.pop("ids"), path)
        known = {role: values[rows] for role, values in known.items()}
    elif dataset.files is not None and len(dataset) > 1:
        warnings.warn(
            f"{path} names no files, so its labels go to the images in the order "
            f"{', '.join(dataset.names()[:3])}, ...; a column of file names is safer",
            stacklevel=2,
        )
    known["labels"] = as_text(known["labels"], len(dataset), f"{path}: labels", blanks=True)
    return replace(dataset, **known)


def _read_labels(path: Path, count: int, options: TableOptions) -> dict[str, Any]:
    """What a ``.npy`` file, a table with a label column, or a list of one to a line says."""
    suffix = path.suffix.lower()
    if suffix == ".npy":
        return {"labels": flat_labels(read_npy(path), str(path))}
    if suffix not in (".parquet", ".pq"):
        sheet = Sheet.open(path, options.encoding, options.label)
        head = [cells for _, cells in sheet.head()]
        named = any(len(cells) > 1 and key(options.label) in map(key, cells) for cells in head)
        wide = suffix in (".csv", ".tsv") and all(sum(map(bool, cells)) > 1 for cells in head[-3:])
        if not (named or wide):
            return {"labels": _lines(sheet, count, options.label)}
    return annotations(read_table(path, options.encoding, options.label), options, True)[0]


def _matching_rows(ids: Array, listed: Array, path: Path) -> list[int]:
    """For each id, its row among the listed ones: by the whole id, its file name, or its stem."""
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
    problem = f"has no label for {first_missing!r}" if first_missing else "repeats an id"
    raise ValueError(f"{path}: {problem}; its ids look like {str(listed[0])!r}")


def _lines(sheet: Sheet, count: int, label_column: str) -> list[str]:
    """One label for each line. A heading, and any title above it, is dropped."""
    labels = [cells[0] for _, cells in replace(sheet, delimiter="\x1f").rows()]
    headings = _LABEL_HEADERS | {key(label_column)}
    for place, label in enumerate(labels[:5]):
        if (
            key(label) in headings
            and labels.count(label) == 1
            and (len(labels) > count or not place)
        ):
            return labels[place + 1 :]
    return labels


def row_numbers(ids: Array, path: Path, owner: str) -> dict[str, int]:
    """Each id's row, for the file at ``path`` to refer to."""
    numbers = {name: row for row, name in enumerate(ids.tolist())}
    if len(numbers) < len(ids):
        repeated = next(name for row, name in enumerate(ids.tolist()) if numbers[name] != row)
        raise ValueError(f"{path}: the {owner} has more than one row with the id {repeated!r}")
    return numbers


def read_id_rows(path: Path, width: int, ids: Array, encoding: str | None) -> Array:
    """Lines of ``width`` ids, with or without a header, as ``(m, width)`` row numbers."""
    numbers = row_numbers(ids, path, "data")
    rows = [
        (line, [cell_text(cell) for cell in cells])
        for line, cells in Sheet.open(check_readable(path), encoding).rows()
    ]
    start = next((n for n, (_, cells) in enumerate(rows[:20]) if numbers.keys() & cells), 0)
    full = [n for n, (_, cells) in enumerate(rows[:start]) if sum(map(bool, cells)) >= width]
    start = full[1] if len(full) > 1 else start  # a second row of unknown ids is no header
    header = [key(cell) for cell in rows[start - 1][1]] if start else []
    indexed = len(header) > width and header[0] in ("", "index", "unnamed: 0")
    named = header[indexed : indexed + width]
    order = (
        [named.index(role) for role in _TRIPLET_HEADER]
        if sorted(named) == sorted(_TRIPLET_HEADER)
        else range(width)
    )
    found = []
    for line, cells in rows[start:]:
        cells = cells[indexed:]
        if len(cells) < width or any(cells[width:]):
            raise ValueError(
                f"{path}, line {line}: expected {width} ids, found {sum(map(bool, cells))} cells"
            )
        if unknown := [cell for cell in cells[:width] if cell not in numbers]:
            raise ValueError(
                f"{path}, line {line}: no row has the id {unknown[0]!r}; "
                f"ids look like {str(ids[0])!r}"
            )
        if len(set(cells[:width])) < width:
            raise ValueError(f"{path}, line {line}: an id is repeated")
        found.append([numbers[cells[place]] for place in order])
    if not found:
        raise ValueError(f"{path}: the file has no rows")
    return np.array(found)

"""Joining what a table says to the items that it names."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mxl_torch._inputs.arrays import Array
from mxl_torch._inputs.texts import text_array
from mxl_torch.data.dataset import Dataset, columns_by_role, with_roles
from mxl_torch.data.options import Options
from mxl_torch.data.sidecars.naming import Names
from mxl_torch.data.tables import boxes
from mxl_torch.data.tables.columns import annotations
from mxl_torch.data.tables.table import Table


def said_of(dataset: Dataset, table: Table, options: Options, needed: bool) -> dict[str, Any]:
    """A table's columns by their roles. If one names the items, ``rows`` has each line's, or -1."""
    known, rest = annotations(table, options, needed, options.keep)
    if dataset.ids is None:
        return known
    # Any column may name files, but only that of ids, or one of text, names other items.
    columns = [c for c in rest if dataset.files is not None or table.kind(c) == "text"]
    names, ids = Names(dataset.ids, dataset.files), known.pop("ids", None)
    lists = [] if ids is None else [ids]
    if (column := names.column(table, columns)) is not None:
        lists.append(table.text(column, blanks=True))
    if not lists:
        return known
    found = [(names.rows(cells.tolist()), cells) for cells in lists]
    known["rows"], known["names"] = max(found, key=lambda one: len(set(one[0].tolist()) - {-1}))
    if options.id_column and known["names"] is not ids:
        known["ids"] = ids
    if not dataset.signatures.shape[1] and (edges := boxes.read(table, rest)) is not None:
        known["_boxes"] = edges
    return known


def with_said(dataset: Dataset, tables: list[dict[str, Any]], path: Path) -> Dataset:
    """The items with what some tables say of their ``rows``. A picture gets a row for each box."""
    rows = np.concatenate([table["rows"] for table in tables])
    _check_found(dataset, rows, [name for one in tables for name in map(str, one["names"])], path)
    said = {}
    for role in {role for table in tables for role in table} - {"rows", "names"}:
        blank = np.full((1, 4), np.nan) if role == "_boxes" else np.full(1, "")
        columns = [one.get(role, blank.repeat(len(one["rows"]), 0)) for one in tables]
        said[role] = np.concatenate(columns)[rows >= 0]
    rows = rows[rows >= 0]
    if "_boxes" in said:
        dataset, rows = _with_boxes(dataset, rows, said.pop("_boxes"))
    # Items may share an id, as the photos of one product do. The first stands for them all.
    _, firsts, places = np.unique(dataset.names(), return_index=True, return_inverse=True)
    first = firsts[places]
    filled: Any = {
        role: _filled(dataset, role, first[rows], said[role], path)[first] for role in said
    }
    return with_roles(dataset, filled)


def _with_boxes(dataset: Dataset, rows: Array, given: Array) -> tuple[Dataset, Array]:
    """The dataset with each picture once for each of its boxes, and the boxes' new rows."""
    counts = np.bincount(rows, minlength=len(dataset))
    pictures = np.arange(len(dataset)).repeat(counts.clip(1))
    rows = np.flatnonzero(counts[pictures])[rows.argsort(kind="stable").argsort()]
    dataset, edges = dataset._at(pictures), np.full((len(pictures), 4), np.nan)
    edges[rows] = given
    return replace(dataset, ids=boxes.numbered(dataset.names()), _boxes=edges), rows


def _check_found(dataset: Dataset, rows: Array, names: list[str], path: Path) -> None:
    """A table may list more items than there are, or fewer, but it has to be about these."""
    is_listed, lost = np.isin(dataset.names(), dataset.names()[rows[rows >= 0]]), rows < 0
    if is_listed.all() or not lost.any():
        return
    example = f", such as {names[lost.argmax()]!r}"
    problem = f"{path}: {lost.sum():,} of {len(rows):,} rows name no item there{example}"
    if max(is_listed.mean(), 1 - lost.mean()) <= 0.5:
        raise ValueError(
            f"{problem}, and there is no row for {str(dataset.names()[is_listed.argmin()])!r}"
        )
    if any(names == list(map(str, range(first, first + len(rows)))) for first in (0, 1)):
        raise ValueError(
            f"{problem}; those are just the rows' numbers, which may be off by one, "
            "so give a column of the items' names"
        )
    warnings.warn(problem, stacklevel=2)


def _filled(dataset: Dataset, role: str, rows: Array, cells: Array, path: Path) -> Array:
    """A column of the dataset, with these cells at their rows unless they are blank."""
    before, rows, cells = columns_by_role(dataset).get(role), rows[cells != ""], cells[cells != ""]
    column = np.full(len(dataset), "", object) if before is None else before.astype(object)
    column[rows] = cells
    if (unlike := np.flatnonzero(column[rows] != cells)).size:
        row, cell = rows[unlike[0]], str(cells[unlike[0]])
        name, other = str(dataset.names()[row]), str(column[row])
        raise ValueError(f"{path}: {name!r} is listed with both {cell!r} and {other!r}")
    return text_array(list(map(str, column)))

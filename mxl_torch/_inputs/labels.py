"""Labels as callers give them: a class for each row, or any number of tags."""

import ast
import re
import warnings
from collections.abc import Set
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from mxl_torch._inputs.arrays import (
    Array,
    as_text,
    cell_text,
    check_classes,
    check_length,
    class_codes,
    loaded,
    to_numpy,
)
from mxl_torch._runtime.arguments import argument

_COLLECTIONS = (list, tuple, set, frozenset)
_INVISIBLE = re.compile(r"[\s\u200b\u2060]+")
_FLAGS = {"0": 0, "0.0": 0, "0.": 0, "False": 0, "1": 1, "1.0": 1, "1.": 1, "True": 1}


@dataclass(frozen=True)
class Labels:
    """The labels of ``count`` rows: row ``rows[i]`` has the label ``names[i]``.

    ``rows`` is sorted. A row without a label is not in it, and one with several tags repeats.
    """

    count: int
    rows: Array
    names: Array

    @property
    def tagged(self) -> bool:
        """Whether some row has several labels."""
        return bool((np.diff(self.rows) == 0).any())

    def text(self) -> Array:
        """Each row's label as a `Dataset` has it: empty for none, and tags as ``[a, b]``."""
        if self.tagged:
            lists = np.split(self.names, self.rows.searchsorted(np.arange(1, self.count)))
            return np.array([f"[{', '.join(tags)}]" if len(tags) else "" for tags in lists])
        text = np.full(self.count, "", self.names.dtype)
        text[self.rows] = self.names
        return text

    def of_rows(self, keep: Array) -> "Labels":
        """Those of the rows that a mask keeps, numbered anew."""
        kept = keep[self.rows]
        return Labels(int(keep.sum()), (keep.cumsum() - 1)[self.rows[kept]], self.names[kept])

    def check(self, name: str = "labels") -> None:
        """Refuse labels that give nothing to retrieve or nothing to tell apart."""
        if self.tagged:
            names, counts = np.unique(self.names, return_counts=True)
            if counts.max() == len(np.unique(self.rows)):
                common = str(names[counts.argmax()])
                raise ValueError(f"{name}: every row has the tag {common!r}, so all rows match")
        check_classes(self.names, name)


def as_labels(values: Any, count: int, name: str = "labels", unlabelled: Any = None) -> Labels:
    """Classes, lists of tags, or a multi-hot array. ``unlabelled`` is the mark for no label."""
    values, padding = (
        loaded(values),
        blank_marks(-1 if unlabelled is None else unlabelled, np.zeros(0)),
    )
    if (tags := _tags(values, count, name, padding)) is None:
        rows, names = np.arange(count), as_text(values, count, name, blanks=True)
        if "" not in _marks(unlabelled) and (missing := np.flatnonzero(names == "")).size:
            raise ValueError(
                f"{name}: missing in row {missing[0]} (counting from 0); "
                f"to leave such rows out, give {argument('unlabelled', '')}"
            )
        if (lacking := np.isin(names, list(blank_marks(unlabelled, names, name)))).any():
            rows, names = rows[~lacking], names[~lacking]
    else:
        rows, names = tags
    if not len(rows):
        raise ValueError(f"{name}: no row has a label")
    return Labels(count, rows, names)


def blank_marks(unlabelled: Any, names: Array, name: str = "labels") -> set[str]:
    """The texts that mean no label. By default, that is -1 among other classes."""
    if unlabelled is not None:
        return {"", *(text for mark in _marks(unlabelled) for text in spellings(mark))}
    if _with_minus_one(names) == {"-1", "0", "1"}:
        raise ValueError(
            f"{name}: beside 0 and 1, -1 may be a class or mean no label; give "
            f"{argument('unlabelled', -1)} to leave its rows out, or {argument('unlabelled', '')}"
        )
    return {"", *implied_marks(names)}


def implied_marks(names: Array) -> list[str]:
    """-1, unless the classes are signs or the steps of a scale."""
    distinct = _with_minus_one(names)
    return [] if distinct <= {"-1", "0", "1"} or "-2" in distinct else spellings("-1")


def _with_minus_one(names: Array) -> set[str]:
    """The distinct labels if -1 is among them, and otherwise none, which spares sorting them."""
    if not np.isin(names, spellings("-1")).any():
        return set()
    return {name.removesuffix(".0") for name in np.unique(names).tolist()} - {""}


def _marks(unlabelled: Any) -> list[str]:
    if isinstance(unlabelled, _COLLECTIONS):
        return list(map(cell_text, unlabelled))
    return [] if unlabelled is None else [cell_text(unlabelled)]


def as_classes(values: Any, count: int, name: str = "labels", blanks: bool = False) -> Array:
    """One class for each row, as text, where tags cannot be used."""
    tags = None if isinstance(values, torch.Tensor) else _tags(values, count, name)
    if tags is not None and Labels(count, *tags).tagged:
        raise ValueError(
            f"{name}: found lists of tags, which only fit and evaluate take; "
            "give one class for each row"
        )
    return as_text(values, count, name, blanks)


def as_groups(values: Any, count: int, name: str = "groups") -> Array:
    """Each row's group as text, which is empty for a row that is in none."""
    names, places = np.unique(as_text(values, count, name, blanks=True), return_inverse=True)
    # Camera 1 of the queries is camera 1.0 of a gallery that was saved from a column with gaps.
    return np.array([re.sub(r"^(-?\d+)\.0$", r"\1", group) for group in names.tolist()])[places]


def group_codes(groups: Array) -> Array:
    """Number the groups. A row that is in none is a group of its own."""
    codes, alone = class_codes(groups), groups == ""
    codes[alone] = codes.max() + 1 + np.arange(alone.sum())
    return codes


def warn_of_lookalikes(names: Array, name: str = "labels") -> None:
    """Point out labels that may be one, though a capital or a space can also tell classes apart."""
    alike: dict[str, list[str]] = {}
    for label in np.unique(names).tolist():
        alike.setdefault(_INVISIBLE.sub(" ", label).strip().casefold(), []).append(label)
    if clashes := [variants for variants in alike.values() if len(variants) > 1]:
        what = "letter case" if len({*map(str.casefold, clashes[0][:2])}) == 1 else "their spaces"
        more = f", as do {len(clashes) - 1:,} more sets" if len(clashes) > 1 else ""
        warnings.warn(
            f"{name}: {clashes[0][0]!r} and {clashes[0][1]!r} differ only in {what}{more}; "
            "they are taken for different classes",
            stacklevel=3,
        )


def flat_labels(values: Array, name: str) -> Array:
    """One value for each row: an array of tags becomes text like ``[0, 3]``, which reads back."""
    if values.ndim != 2 or (tags := _tags(values, len(values), name)) is None:
        return values
    lists = np.split(tags[1], tags[0].searchsorted(np.arange(1, len(values))))
    return np.array([str(row_tags.tolist()) for row_tags in lists])


def spellings(label: str) -> list[str]:
    """A whole number is saved with a fraction if its column has gaps."""
    return [label, f"{label}.0"] if re.fullmatch(r"-?\d+", label) else [label]


def _tags(
    values: Any, count: int, name: str, blanks: Set[str] = frozenset({""})
) -> tuple[Array, Array] | None:
    """Each tag's row and name, or None if the values are one class for each row.

    ``blanks`` pad lists, and are no tags.
    """
    if hasattr(values, "tocsr"):  # SciPy's sparse matrices
        check_length(values.shape[0], count, name)
        rows, columns = values.tocsr().sorted_indices().nonzero()
        return rows.astype(np.int64), columns.astype(str)
    listed = isinstance(values, list | tuple)
    array = np.fromiter(values, object, len(values)) if listed else to_numpy(values)
    if array.ndim == 2 and array.shape[1] > 1:
        check_length(len(array), count, name)
        words = array.dtype.kind in "US"
        return _entries(array.tolist(), blanks) if words else _multi_hot(array, name)
    if array.ndim != 1 or array.dtype.kind not in "OUT":
        return None
    if (cells := _collections(array, listed)) is None and (cells := _written(array)) is None:
        return None
    check_length(len(cells), count, name)
    if len(lengths := {len(cell) for cell in cells}) == 1 and min(lengths) > 1:
        flags = np.array([[_FLAGS.get(cell_text(tag), -1) for tag in cell] for cell in cells])
        if flags.min() >= 0 and not isinstance(cells[0], set | frozenset):
            return _multi_hot(flags, name)
    return _entries(cells, blanks)


def _collections(array: Array, listed: bool) -> list[Any] | None:
    """Each row's tags, if any row holds a collection."""

    def several(cell: Any) -> bool:
        return isinstance(cell, _COLLECTIONS) or getattr(cell, "ndim", 0) > 0

    if array.dtype != object or not any(map(several, array)):
        return None
    # A column of equally long tuples is a compound key, such as a brand and a model.
    if not listed and all(isinstance(c, tuple) and len(c) == len(array[0]) for c in array):
        return None
    cells = [cell if several(cell) else [cell] for cell in array]
    if all(len(cell) == 1 for cell in cells) and np.array(array.tolist(), object).ndim == 2:
        return None  # one column
    return cells


def _written(array: Array) -> list[list[Any]] | None:
    """Each row's tags, if all are text in brackets, as a table holds lists: ``['a', 'b']``."""
    first = next((cell for cell in array if cell_text(cell)), None)
    if not (isinstance(first, str) and first.startswith("[")):
        return None
    lists: dict[str, list[Any]] = {"": []}
    texts = [cell_text(cell) for cell in array]
    for text in set(texts) - {""}:
        if not (text.startswith("[") and text.endswith("]")):
            return None
        # Commas part the tags. What NumPy prints has spaces between numbers or quoted words.
        bare = r"\S+" if re.fullmatch(r"\[[-\d.\s]+\]", text) else r"[^,]+"
        found = re.findall(rf"""\s*('(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|{bare})""", text[1:-1])
        lists[text] = [_unquoted(tag.strip()) for tag in found]
    return None if _are_ranges([*lists.values()][1:]) else [lists[text] for text in texts]


def _are_ranges(lists: list[list[Any]]) -> bool:
    """Whether they name bins, as ``[0, 10]`` and ``[10, 20]`` do."""
    if any(len(bounds) != 2 for bounds in lists):
        return False
    try:
        ends = np.array(sorted([float(low), float(high)] for low, high in lists))
    except ValueError:
        return False
    return bool((np.diff(ends.ravel()) >= 0).all())


def _unquoted(tag: str) -> str:
    try:
        return ast.literal_eval(tag) if tag.startswith(("'", '"')) else tag
    except (ValueError, SyntaxError):
        return tag


def _entries(cells: list[Any], blanks: Set[str]) -> tuple[Array, Array]:
    lists = [sorted({cell_text(tag) for tag in cell} - blanks) for cell in cells]
    rows = np.arange(len(lists)).repeat([len(tags) for tags in lists])
    return rows, np.array([tag for tags in lists for tag in tags], str)


def _multi_hot(array: Array, name: str) -> tuple[Array, Array]:
    if not ((array == 0) | (array == 1)).all():
        raise ValueError(
            f"{name}: expected one for each row, found shape {array.shape}; "
            "for tags, give a list for each row, or an array of 0 and 1 with a column for each tag"
        )
    rows, columns = np.nonzero(array)
    return rows, columns.astype(f"U{len(str(array.shape[1]))}")

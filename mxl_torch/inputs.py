"""Checking and converting signatures and labels, once, where they enter the package."""

import math
import unicodedata
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

Array = NDArray[Any]

MAX_DIMENSIONS = 2**20


class Stack:
    """The rows of one array and then those of another, which are copied only as they are taken."""

    def __init__(self, first: Array, second: Array) -> None:
        self.first, self.second = first, second
        self.shape = (len(first) + len(second), first.shape[1])

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: Array | slice) -> Array:
        if isinstance(rows, slice):
            rows = np.arange(*rows.indices(len(self)))
        taken = np.empty((len(rows), self.shape[1]), np.result_type(self.first, self.second))
        early = rows < len(self.first)
        taken[early] = self.first[rows[early]]
        taken[~early] = self.second[rows[~early] - len(self.first)]
        return taken


Rows = Array | Stack


def to_numpy(values: Any) -> Array:
    """An array for a tensor on any device or an array-like; a memory map stays mapped."""
    if isinstance(values, torch.Tensor):
        values = values.detach().cpu()
        return (values.float() if values.dtype == torch.bfloat16 else values).numpy()
    return np.asarray(values)


def pieces(rows: int, width: int, entries: int = 2**22) -> Iterator[slice]:
    """Slices that cover ``rows`` rows of ``width`` columns, about ``entries`` values at a time."""
    step = max(1, entries // max(1, width))
    return (slice(start, min(start + step, rows)) for start in range(0, rows, step))


def as_signatures(values: Any, name: str = "signatures", single: bool = False) -> Array:
    """A finite real ``(n, d)`` array, not copied and in its own dtype where that is numeric.

    With ``single``, one ``(d,)`` signature is taken as one row.
    """
    try:
        array = to_numpy(values)
        if array.dtype == object:
            array = array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name}: expected rows of numbers, all of one length") from error
    if array.dtype.kind not in "fiub":
        raise ValueError(f"{name}: expected real numbers, found {array.dtype}")
    if single and array.ndim == 1:
        array = array[None]
    if array.ndim != 2 or 0 in array.shape:
        raise ValueError(f"{name}: expected shape (rows, dimensions), found {array.shape}")
    if array.shape[1] > MAX_DIMENSIONS:
        raise ValueError(f"{name}: {array.shape[1]:,} dimensions; the limit is {MAX_DIMENSIONS:,}")
    for piece in pieces(*array.shape) if array.dtype.kind == "f" else ():
        if not (finite := np.isfinite(array[piece])).all():
            row, column = np.argwhere(~finite)[0] + (piece.start, 0)
            cause = "NaN" if np.isnan(array[row, column]) else "infinite"
            raise ValueError(f"{name}: row {row}, column {column} (counting from 0) is {cause}")
    return array


def as_gallery(values: Any, queries: Array) -> Array:
    """Signatures for these queries to search."""
    gallery = as_signatures(values, "gallery")
    if gallery.shape[1] != queries.shape[1]:
        raise ValueError(
            f"the queries have {queries.shape[1]} dimensions, the gallery {gallery.shape[1]}"
        )
    return gallery


def as_text(values: Any, rows: int, name: str = "labels", blanks: bool = False) -> NDArray[np.str_]:
    """One label or id per row, as text, so that ``7``, ``7.0`` and ``"7"`` name the same thing.

    A missing value is an error, or with ``blanks``, empty text.
    """
    array = np.array(values, object) if isinstance(values, list | tuple) else to_numpy(values)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise ValueError(f"{name}: expected one for each row, found shape {array.shape}")
    if len(array) != rows:
        raise ValueError(f"{name}: found {len(array):,} for {rows:,} rows of signatures")
    if array.dtype == object:
        text = np.array([cell_text(value) for value in array], str)
    else:
        distinct, inverse = np.unique(array, return_inverse=True)
        text = np.array([cell_text(value) for value in distinct.tolist()], str)[inverse]
    if not blanks and (missing := np.flatnonzero(text == "")).size:
        raise ValueError(f"{name}: missing in row {missing[0]} (counting from 0)")
    return text


def cell_text(value: Any) -> str:
    """A label or id as text; empty if it is missing."""
    if isinstance(value, torch.Tensor | np.generic):
        value = value.item()
    if value is None or type(value).__name__ in ("NAType", "NaTType"):
        return ""
    if isinstance(value, float):
        if not math.isfinite(value):
            return ""
        return str(int(value)) if value.is_integer() else str(value)
    if isinstance(value, bytes):
        value = value.decode("utf-8", "backslashreplace")
    # macOS stores accented names decomposed, and other systems composed.
    return unicodedata.normalize("NFC", str(value))


def class_codes(labels: NDArray[np.str_]) -> NDArray[np.int64]:
    """Number the classes in order of first appearance, so that their names change no result."""
    _, first, inverse = np.unique(labels, return_index=True, return_inverse=True)
    return first.argsort().argsort()[inverse]


def check_classes(labels: NDArray[np.str_], name: str = "labels") -> None:
    """Refuse labels that give nothing to retrieve or nothing to tell apart."""
    classes, counts = np.unique(labels, return_counts=True)
    if not len(classes):
        raise ValueError(f"{name}: no row has a label")
    if len(classes) < 2:
        raise ValueError(f"{name}: only one class, {str(classes[0])!r}; at least two are needed")
    if counts.max() < 2:
        raise ValueError(f"{name}: no class has two items, so no item has a match")


def check_count(name: str, value: Any, least: int = 1) -> int:
    """``value`` as an integer of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be an integer of at least {least}, got {value!r}")
    return int(value)


def as_device(device: torch.device | str) -> torch.device:
    """A device that this machine has."""
    try:
        return torch.zeros(1, device=device).device
    except (AssertionError, RuntimeError, ImportError) as error:
        reason = str(error).splitlines()[0][:200]
        raise ValueError(f"device {str(device)!r} is not available here: {reason}") from error

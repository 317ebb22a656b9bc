"""Checking and converting signatures and labels, once, where they enter the package."""

import math
import operator
import unicodedata
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from mxl_torch._inputs.data_frames import columns_of
from mxl_torch._inputs.stack import Stack
from mxl_torch._inputs.texts import NARROW, text_array

Array = NDArray[Any]
Rows = Array | Stack

MAX_DIMENSIONS = 2**20


def to_numpy(values: Any) -> Array:
    """An array for a tensor on any device or an array-like; a memory map stays mapped."""
    if isinstance(values, torch.Tensor):
        values = values.detach().cpu().to_dense()
        narrow = values.is_floating_point() and values.itemsize < 4
        return (values.float() if narrow and values.dtype != torch.float16 else values).numpy()
    return np.asarray(values)


def loaded(values: Any, rows: slice = slice(None)) -> Any:
    """The cells of a Hugging Face dataset's column, which is slow to read one by one."""
    kind = type(values)
    is_lazy = kind.__name__ == "Column" and kind.__module__.startswith("datasets.")
    return values[rows] if is_lazy else values


def pieces(rows: int, width: int, entries: int = 2**22) -> Iterator[slice]:
    """Slices that cover ``rows`` rows of ``width`` columns, about ``entries`` values at a time."""
    step = max(1, entries // max(1, width))
    return (slice(start, min(start + step, rows)) for start in range(0, rows, step))


def checksum(rows: Any) -> int:
    """A number that changes with any of an array's values."""
    rows, total = rows if rows.shape else rows[None], 0
    for piece in pieces(len(rows), math.prod(rows.shape[1:])):
        part = rows[piece]
        total = zlib.crc32((part.astype(str) if part.dtype == object else part).tobytes(), total)
    return total


def as_signatures(values: Any, name: str = "signatures", single: bool = False) -> Rows:
    """A finite real ``(n, d)`` array, not copied and in its own dtype where that is numeric.

    With ``single``, one ``(d,)`` signature is taken as one row.
    """
    array = _numbers(values, name)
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


def is_one_row(values: Any) -> bool:
    """Whether signatures have the shape ``(d,)``."""
    return _numbers(values, "signatures").ndim == 1


def _numbers(values: Any, name: str) -> Rows:
    """The numbers in an array, a sparse matrix, a frame, or a column of vectors."""
    if isinstance(values, Stack):
        return values
    if hasattr(values, "tocsr") and values.ndim == 2:
        return Stack([values.tocsr()], operator.methodcaller("toarray"))
    if hasattr(values, "collect_schema") and not hasattr(values, "shape"):
        raise ValueError(f"{name}: found a lazy frame; give its collect()")
    if loaded(values, slice(1)) is not values:
        blocks = (values[piece] for piece in pieces(len(values), 1, 4096))
        return _vectors((row for block in blocks for row in block), name)
    columns = columns_of(values)
    if not hasattr(values, "select_columns"):  # whose rows are dicts
        with suppress(TypeError, ValueError, RuntimeError):
            array = to_numpy(values.toarray() if hasattr(values, "tocsr") else values)
            if array.dtype == object:
                return array.astype(np.float64)
            if array.dtype.kind in "fiubc" or not columns:
                return array
    return _features(values, columns, name) if columns else _vectors(values, name)


def _vectors(cells: Any, name: str) -> Array:
    """One array of a vector for each row."""
    if not isinstance(cells, Iterable) or isinstance(cells, Mapping):
        raise ValueError(f"{name}: expected rows of numbers, found {type(cells).__name__}")
    rows: list[Array] = []
    for number, cell in enumerate(np.asarray(cells) if hasattr(cells, "to_pylist") else cells):
        row = f"{name}: row {number} (counting from 0)"
        try:
            rows.append(to_numpy(cell))
            if rows[-1].dtype.kind not in "fiub":
                rows[-1] = rows[-1].astype(np.float64)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{row} is {str(cell)[:40]!r}; expected rows of numbers") from error
        if rows[-1].shape != rows[0].shape:
            if lacking := [n for n in (0, number) if not rows[n].ndim and np.isnan(rows[n])]:
                raise ValueError(f"{name}: row {lacking[0]} (counting from 0) is missing")
            raise ValueError(
                f"{row} has {rows[-1].size:,} numbers, and the first {rows[0].size:,}; "
                "expected rows of numbers, all of one length"
            )
    array = np.array(rows)
    return array[:, 0] if array.ndim == 3 and array.shape[1] == 1 else array


def _features(frame: Any, names: list[Any], name: str) -> Array:
    """A frame's numbers, taken a column at a time to say which is at fault."""
    columns = [
        np.asarray(_numbers(frame[heading], f"{name}, column {heading!r}")) for heading in names
    ]
    for heading, column in zip(names, columns, strict=True):
        if column.dtype.kind not in "fiub":
            raise ValueError(f"{name}: column {heading!r} holds {column.dtype}, and not numbers")
        if column.ndim > 1 and len(names) > 1:
            raise ValueError(
                f"{name}: column {heading!r} holds whole vectors; give that column alone"
            )
    return np.column_stack(columns)


def as_text(values: Any, rows: int, name: str = "labels", blanks: bool = False) -> NDArray[np.str_]:
    """One label or id per row, as text, so that ``7``, ``7.0`` and ``"7"`` name the same thing.

    A missing value is an error, or with ``blanks``, empty text.
    """
    values = loaded(values)
    array = np.array(values, object) if isinstance(values, list | tuple) else to_numpy(values)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise ValueError(f"{name}: expected one for each row, found shape {array.shape}")
    check_length(len(array), rows, name)
    if array.dtype.kind in "OT" or (array.dtype.kind in "US" and array.itemsize > 4 * NARROW):
        text = text_array([cell_text(value) for value in array])
    elif array.dtype.kind in "iu":
        ends = array.min(initial=0), array.max(initial=0)
        text = array.astype(f"U{max(len(str(end)) for end in ends)}")
    elif array.dtype.kind == "U" and np.ascontiguousarray(array).view("u4").max(initial=0) < 128:
        text = array.astype(f"U{np.char.str_len(array).max(initial=1)}")
    else:
        distinct, inverse = np.unique(array, return_inverse=True)
        cells = distinct if array.dtype.kind == "M" else distinct.tolist()
        text = np.array([cell_text(value) for value in cells], str)[inverse]
    if not blanks and (missing := np.flatnonzero(text == "")).size:
        raise ValueError(f"{name}: missing in row {missing[0]} (counting from 0)")
    return text


def check_length(found: int, rows: int, name: str) -> None:
    """Refuse labels, ids or the like that are not one for each row."""
    if found != rows:
        raise ValueError(f"{name}: found {found:,} for {rows:,} rows of signatures")


def cell_text(value: Any) -> str:
    """A label or id as text; empty if it is missing."""
    if isinstance(value, np.datetime64):  # whose item() can be a count of nanoseconds
        value = value.astype("M8[us]") if isinstance(value.item(), int) else value
    if isinstance(value, torch.Tensor | np.generic):
        value = value.item()
    if value is None or type(value).__name__ in ("NAType", "NaTType"):
        return ""
    if isinstance(value, float):
        if not math.isfinite(value):
            return ""
        return str(int(value)) if value.is_integer() else str(value)
    if isinstance(value, Decimal):
        return f"{value:f}" if value.is_finite() else ""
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


def check_distance(value: Any) -> float:
    """A ``max_distance``."""
    if isinstance(value, bool) or not isinstance(value, Real) or not float(value) >= 0:
        raise ValueError(f"max_distance must be a number of at least 0, got {value!r}")
    return float(value)


def as_device(device: torch.device | str | None) -> torch.device:
    """A device that this machine has. For None, that is a CUDA GPU, or else the CPU."""
    if device is None:
        device = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        return torch.zeros(1, device=device).device
    except (AssertionError, RuntimeError, ImportError) as error:
        reason = str(error).splitlines()[0][:200]
        raise ValueError(f"device {str(device)!r} is not available here: {reason}") from error

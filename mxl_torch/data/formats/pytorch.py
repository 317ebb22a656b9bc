"""Tensors from ``torch.save``, and in safetensors files."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from mxl_torch._inputs.arrays import Array, to_numpy
from mxl_torch.data.formats.archive import Archive
from mxl_torch.data.formats.unpickling import Foreign, load_safetensors, load_torch
from mxl_torch.data.options import Options


def read_safetensors(path: Path, _: Options) -> Archive:
    tensors, metadata = load_safetensors(path)
    if (kind := metadata.get("format", "")).startswith("mxl_torch."):
        raise ValueError(f"{path}: is a saved {kind.partition('.')[2]}, and not data")
    return Archive.of(path, dict(_arrays(tensors, "", path)))


def read_torch(path: Path, _: Options) -> Archive:
    """A tensor, or a tuple or dict of them. A list of rows, batches or dicts is joined."""
    saved = load_torch(path)
    if isinstance(saved, Foreign):
        raise ValueError(
            f"{path}: holds a pickled {saved.name}, and loading that could run code; "
            "save a tensor, or a dict of tensors"
        )
    arrays = dict(_arrays(saved, "", path))
    count = max((len(array) for array in arrays.values() if array.ndim > 1), default=0)
    return Archive.of(path, {name: _unbatched(array, count) for name, array in arrays.items()})


def _unbatched(array: Array, count: int) -> Array:
    """Labels or names of ``count`` rows, which may have been kept batch by batch."""
    if array.ndim == 0 or count in (0, len(array)):
        return array
    if array.dtype != object:
        return array.ravel() if array.size == count and array.dtype.kind in "iu" else array
    cells = [cell for batch in array if isinstance(batch, list | tuple) for cell in batch]
    return np.fromiter(cells, object, count) if len(cells) == count else array


def _arrays(value: Any, name: str, path: Path) -> Iterator[tuple[str, Array]]:
    """Each array within a value, under its keys joined by slashes."""
    if isinstance(value, list) and value and all(isinstance(row, dict) for row in value):
        value = {key: [row.get(key) for row in value] for key in value[0]}
    elif isinstance(value, list) and value and all(map(_is_example, value)):
        value = dict(enumerate(map(list, zip(*value, strict=False))))
    if isinstance(value, list | tuple):
        joined = _joined(value, f"{path}, {name!r}" if name else str(path))
        value = dict(enumerate(value)) if joined is None else joined
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from _arrays(inner, f"{name}/{key}" if name else str(key), path)
    elif isinstance(value, Tensor | np.ndarray):
        yield name, _numpy(value, path)


def _is_example(value: Any) -> bool:
    """Whether it is like the ``(x, y)`` that a data loader gives."""
    return (
        isinstance(value, list | tuple)
        and len(value) in (2, 3)
        and getattr(value[0], "ndim", 0) > 0
    )


def _numpy(value: Any, path: Path) -> Array:
    try:
        return to_numpy(value.dequantize() if getattr(value, "is_quantized", False) else value)
    except (TypeError, RuntimeError) as error:
        raise ValueError(f"{path}: holds a tensor without plain values ({error})") from error


def _joined(items: list[Any] | tuple[Any, ...], where: str) -> Array | None:
    """The one array that a list holds in pieces, or None if it holds different arrays."""
    if any(isinstance(item, Foreign | dict) for item in items):
        return None
    if not any(isinstance(item, Tensor | np.ndarray) for item in items):
        try:
            array = np.array(items)
        except ValueError:  # lists of tags, or several lists
            array = np.array(None)
        return array if array.dtype.kind in "fiub" else np.fromiter(items, object, len(items))
    if not all(isinstance(item, Tensor | np.ndarray) for item in items):
        return None
    arrays = [_numpy(item, Path(where)) for item in items]
    shapes = {array.shape for array in arrays}
    if len({array.dtype for array in arrays}) > 1 or len({len(shape) for shape in shapes}) > 1:
        return None
    first = arrays[0]
    # Equally long batches of labels are stacked too, until the number of rows is known.
    is_vector = first.size == len(np.atleast_1d(first)) and (first.ndim != 2 or first.size > 1)
    if is_vector and (len(shapes) == 1 or first.dtype.kind == "f"):
        if len(shapes) > 1:
            raise ValueError(f"{where}: its vectors differ in length")
        return np.stack(arrays)
    # Two whole arrays in a tuple are more likely two sets than two batches.
    if len({shape[1:] for shape in shapes}) > 1 or (isinstance(items, tuple) and len(items) == 2):
        return None
    return np.concatenate(arrays)

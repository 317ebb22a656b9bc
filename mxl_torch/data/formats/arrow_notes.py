"""What pandas and Hugging Face note in a Parquet or Arrow file about its columns."""

import json
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from mxl_torch.data.tables.table import Table

_UNREADABLE = (ValueError, LookupError, TypeError, AttributeError, OverflowError)


def with_notes(table: Table, arrow: Any, metadata: dict[bytes, bytes]) -> Table:
    """The table with its index, its classes' names and its embedded images, where it has them."""
    with suppress(*_UNREADABLE):
        table = _with_index(table, json.loads(metadata[b"pandas"])["index_columns"])
    with suppress(*_UNREADABLE):
        features = json.loads(metadata[b"huggingface"])["info"]["features"]
        named = {name: names for name, names in _class_names(features, "") if name in table.names}
        table = replace(table, class_names={table.names.index(n): named[n] for n in named})
    # An image is its path, or its bytes with at most the name that the file once had.
    embedded = [
        name.removesuffix("bytes") + "path"
        for name, column in zip(arrow.column_names, arrow.columns, strict=True)
        if name.endswith(".bytes") and column.null_count < len(column)
    ]
    return replace(table, embedded=[name for name in embedded if name in table.names])


def _with_index(table: Table, levels: list[Any]) -> Table:
    """pandas keeps a range of numbers in its notes. Unnamed or fractional ones are no ids."""
    [level] = levels
    if isinstance(level, str):
        column = table.names.index(level)
        unnamed = level.startswith("__index_level_") and table.kind(column) != "text"
        measured = table.columns[column].dtype.kind == "f" and (table.columns[column] % 1).any()
        return table if unnamed or measured else replace(table, index=column)
    numbers = range(level["start"], level["stop"], level["step"])
    if numbers == range(len(table)):
        return table  # just the rows' numbers
    if level["name"] is None or str(level["name"]) in table.names or len(numbers) != len(table):
        return table
    names, columns = [*table.names, str(level["name"])], [*table.columns, np.array(numbers)]
    return replace(table, names=names, columns=columns, index=len(table.names))


def _class_names(features: dict[str, Any], prefix: str) -> Iterator[tuple[str, list[str]]]:
    """Each column of ``ClassLabel`` numbers, or of lists of them, and what they stand for."""
    for name, feature in features.items():
        inner = feature[0] if isinstance(feature, list) else feature.get("feature", feature)
        if not isinstance(inner, dict):
            continue
        if inner.get("_type") == "ClassLabel":
            yield prefix + name, list(map(str, inner["names"]))
        elif "_type" not in feature and isinstance(feature, dict):
            yield from _class_names(feature, f"{prefix}{name}.")

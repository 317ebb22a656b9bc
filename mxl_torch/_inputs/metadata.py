"""Further facts about each item, such as its size, and the filters that choose items by them."""

from collections.abc import Iterable, Mapping, Sized
from typing import Any

import numpy as np

from mxl_torch._inputs.arrays import Array, cell_text
from mxl_torch._inputs.data_frames import columns_of, key
from mxl_torch._inputs.labels import as_classes, spellings

Filter = tuple[tuple[str, tuple[str, ...]], ...]  # each name, and the values that it may have
_FLAGS = (("1", "1.0", "True", "true", "TRUE"), ("0", "0.0", "False", "false", "FALSE"))


def as_list(values: Any) -> Any:
    """One value as a list of one, and a set or generator as a list."""
    if isinstance(values, str | bytes) or getattr(values, "ndim", 1) == 0:
        return [values]
    if isinstance(values, Sized) and hasattr(values, "__getitem__"):
        return values
    return list(values) if isinstance(values, Iterable) else [values]


def for_each(values: Any, count: int) -> Any:
    """A list as it is, and one value as that of so many items."""
    listed = as_list(values)
    return (
        listed * count
        if isinstance(listed, list) and listed[:1] and listed[0] is values
        else listed
    )


def as_metadata(given: Any, count: int) -> dict[str, Array]:
    """Text for each of so many items under each name. It is empty where an item has no value."""
    if not isinstance(given, Mapping) and columns_of(given) is None:
        raise TypeError("metadata must be a data frame, or a dict with a list for each name")
    return {
        str(name): as_classes(for_each(given[name], count), count, f"metadata {name!r}", True)
        for name in columns_of(given) or given
    }


def as_filter(where: Any) -> Filter:
    """A caller's ``where``, which has a value or a list of values for each name."""
    if not isinstance(where, Mapping | None):
        raise TypeError(f"where must be a dict, such as {{'size': 'L'}}; got {where!r}")
    pairs = (where or {}).items()
    return tuple((str(name), tuple(map(cell_text, as_list(values)))) for name, values in pairs)


def parsed(conditions: Iterable[str]) -> dict[str, list[str]]:
    """The ``where`` for texts like ``size=L``. A name that comes again gets a further value."""
    where: dict[str, list[str]] = {}
    for condition in conditions:
        name, equals, value = condition.partition("=")
        if not equals:
            raise ValueError(f"a filter is written NAME=VALUE, as in kids=True; got {condition!r}")
        where.setdefault(name.strip(), []).append(value.strip())
    return where


def matching(columns: Mapping[str, Array], where: Filter) -> Array:
    """Which items have one of the wanted values under every name, however their table spelt it."""
    by_key, masks = {key(name): column for name, column in columns.items()} | dict(columns), []
    for name, values in where:
        if (column := by_key.get(name, by_key.get(key(name)))) is None:
            raise ValueError(f"the index has no metadata {name!r}, but has {', '.join(columns)}")
        wanted = {text for value in values for text in spellings(value.removesuffix(".0"))}
        wanted.update(*(flags for flags in _FLAGS if wanted.intersection(flags)))
        masks.append(np.isin(column, np.array([*wanted, *values], str)))
    return np.all(masks, 0)

"""Data frames and their columns, as pandas, polars, Arrow and Hugging Face hold them.

None of those libraries is imported here.
"""

import unicodedata
from collections import Counter
from collections.abc import Sequence
from typing import Any


def key(name: str) -> str:
    """A column's name without regard to case and spacing."""
    return " ".join(unicodedata.normalize("NFC", name).casefold().split())


def columns_of(values: Any) -> list[Any] | None:
    """A frame's column names as it has them, or None for anything else."""
    if len(getattr(values, "shape", ())) != 2:
        return None
    if (names := getattr(values, "column_names", None)) is None:
        names = getattr(values, "columns", None)
    return None if names is None else list(names)


def feature_names(values: Any, width: int) -> list[str] | None:
    """What a frame calls each of the ``width`` features, if that tells them apart."""
    names = [str(name) for name in columns_of(values) or ()]
    return names if len(names) == width == len(set(map(key, names))) else None


def are_numbered(names: Sequence[str]) -> bool:
    """Whether these are the names that a library gives to the columns of a plain array."""
    return [name.removeprefix("column_") for name in names] == list(map(str, range(len(names))))


def in_order(values: Any, expected: Sequence[str] | None, name: str = "signatures") -> Any:
    """A frame, or one row of it, with the ``expected`` columns in turn. An array stays as it is.

    Other columns are passed over. A missing column is an error, unless one side has only numbers
    for names.
    """
    headings = columns_of(values)
    is_row = headings is None and hasattr(values, "iloc") and len(values) == len(expected or ())
    headings = list(values.index) if is_row else headings
    if not expected or headings is None:
        return values
    found, wanted = [key(str(column)) for column in headings], list(map(key, expected))
    places = {column: place for place, column in enumerate(found)}
    if found == wanted or (len(found) == 1 < len(wanted) and found[0] not in wanted):
        return values  # one column may hold whole vectors
    if not (missing := [column for column in expected if key(column) not in places]):
        counts = Counter(found)
        if repeated := [column for column in expected if counts[key(column)] > 1]:
            raise ValueError(f"{name}: more than one column is named {repeated[0]!r}")
        chosen = [headings[places[column]] for column in wanted]
        return values.loc[chosen] if is_row else _selected(values, chosen)
    if len(found) != len(wanted) or not (are_numbered(found) or are_numbered(wanted)):
        raise ValueError(
            f"{name}: lacks the column {missing[0]!r}, one of the {len(wanted)} that it must match"
        )
    return values


def _selected(frame: Any, names: list[Any]) -> Any:
    if hasattr(frame, "select_columns"):  # Hugging Face
        return frame.select_columns(names)
    return frame.select(names) if hasattr(frame, "column_names") else frame[names]

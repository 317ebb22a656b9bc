"""JSON lines: an object, or just a vector, for each row. One list of them all is read too."""

import json
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from mxl_torch._inputs.arrays import Array, cell_text
from mxl_torch._inputs.data_frames import key
from mxl_torch.data.options import Options
from mxl_torch.data.tables.delimited import TEXT, decode
from mxl_torch.data.tables.numerals import is_number
from mxl_torch.data.tables.table import Table

_GAP = re.compile(r"[\s,\x1e]*")
_NUMBERS = {int, float, bool}


def read(path: Path, options: Options) -> Table:
    """A column for each key. The keys of inner objects are joined by dots."""
    lines, records, named = [], [], False
    for line, value in _values(decode(path, options.encoding), path):
        named |= isinstance(value, dict)
        lines.append(line)
        records.append(dict(_cells(value if isinstance(value, dict) else {"value": value})))
    if not (names := _names(records, options)):
        raise ValueError(f"{path}: the file has no rows")
    if len(records) == 1 and _is_sideways(records[0]):
        raise ValueError(
            f"{path}: holds one object for the whole table; save one for each row, "
            "as pandas does with to_json(orient='records', lines=True)"
        )
    columns = [_column([record.get(name) for record in records]) for name in names]
    return Table(path, [name.strip() for name in names], columns, np.array(lines), "", named)


def _names(records: list[dict[str, Any]], options: Options) -> list[str]:
    """The keys, less those that hardly any row has. Each row can have notes of its own."""
    counts = Counter(name for record in records for name in record)
    asked = {options.label, options.id_column, options.group_column, "id", "split"}
    wanted = {key(name) for name in (*asked, *options.features, *options.keep) if name}
    common = [
        name for name, count in counts.items() if 100 * count >= len(records) or key(name) in wanted
    ]
    return common or list(counts)[:100]


def _values(text: str, path: Path) -> Iterator[tuple[int, Any]]:
    """Each row's value, and the line where it starts. A value may span lines."""
    text = text if "\n" in text else text.replace("\r", "\n")
    wrapped = re.match(r'\s*\[(?=\s*[\[{"])', text)
    if wrapped and text.rstrip().endswith("]") and not re.search(r"\]\s*\n\s*\[", text):
        text = text[: wrapped.end() - 1] + " " + text.rstrip()[wrapped.end() : -1]
    decoder, start, end, line = json.JSONDecoder(), 0, 0, 1
    while (gap := _GAP.match(text, end)) and gap.end() < len(text):
        line, start = line + text.count("\n", start, gap.end()), gap.end()
        try:
            value, end = decoder.raw_decode(text, start)
        except (ValueError, RecursionError) as error:
            reason = getattr(error, "msg", "nested too deeply, or too long a number")
            raise ValueError(f"{path}, line {line}: not JSON, or cut short ({reason})") from error
        yield line, value


def _cells(record: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in record.items():
        if isinstance(value, list) and len(value) == 1 and isinstance(value[0], dict | list):
            value = value[0]  # a batch of one
        if isinstance(value, list) and value and all(map(_is_quoted_fraction, value[:2])):
            with suppress(TypeError, ValueError):
                value = list(map(float, value))
        if isinstance(value, dict):
            yield from _cells(value, f"{prefix}{name}.")
        elif isinstance(value, list) and value and set(map(type, value)) <= _NUMBERS:
            vector = np.array(value)
            yield prefix + name, value if vector.dtype == object else vector
        else:
            yield prefix + name, value


def _is_quoted_fraction(value: Any) -> bool:
    return isinstance(value, str) and "." in value and is_number(value)


def _is_sideways(record: dict[str, Any]) -> bool:
    """Whether the one object holds whole columns, or a vector under each id."""
    lists = [value for value in record.values() if isinstance(value, list | np.ndarray)]
    nested = any(isinstance(cell, list | dict) for value in lists for cell in value[:1])
    by_row_number = all(re.fullmatch(r".+\.\d+", name) for name in record)
    return nested or by_row_number or len(lists) == len(record) > 1


def _column(cells: list[Any]) -> Array:
    """Numbers or equally long rows of them as they are; anything else as text."""
    kinds = set(map(type, cells))
    # Beside floats, large integers would merge.
    column = np.array(cells) if kinds <= _NUMBERS else np.array(None)
    merged = int in kinds and column.dtype.kind == "f" and np.abs(column).max() >= 2**53
    if column.dtype != object and not merged:
        return column
    if kinds == {np.ndarray} and len(set(map(len, cells))) == 1:
        return np.stack(cells)
    plain = (cell.tolist() if isinstance(cell, np.ndarray) else cell for cell in cells)
    texts = (cell_text(cell).strip().encode("utf-8", "backslashreplace") for cell in plain)
    return np.array([text.decode() for text in texts], TEXT)

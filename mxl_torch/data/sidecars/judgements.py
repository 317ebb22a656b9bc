"""Files that say which items are relevant to which queries: TREC or BEIR qrels, or a table."""

import json
import math
import re
import warnings
from pathlib import Path

import numpy as np

from mxl_torch._inputs.arrays import Array, cell_text
from mxl_torch._inputs.data_frames import key
from mxl_torch._runtime.storage import check_readable
from mxl_torch.data.dataset import LackingError
from mxl_torch.data.formats import is_delimited
from mxl_torch.data.sidecars.pairs import row_numbers, table_rows
from mxl_torch.data.tables.columns import SAVED_INDEX
from mxl_torch.data.tables.compression import suffix_of
from mxl_torch.data.tables.delimited import Row, Sheet, decode

# What a header may call the query, the item and the grade.
_ROLES = (
    re.compile(r"(query|question|topic)[\W_]?(id|no)?|q_?id"),
    re.compile(r"(corpus|doc|document|item|gallery|passage|product|image)[\W_]?(id|no)?|[dp]_?id"),
    re.compile(r"score|grade|rel|relevance|relevant|label|judge?ment|rating|gain"),
)
_ASIDE = re.compile("remark|comment|note|text|title|name|query|question|^$")
_ROUND = re.compile(r"Q?[\d.]+")  # the second of TREC's fields, which means nothing here


def read_judgements(path: Path, queries: Array, items: Array, encoding: str | None) -> Array:
    """``(m, 3)``: a query's row, an item's row and a grade, given the ids of both sides.

    Lines with an unknown id are counted in a warning, since one file often serves several splits.
    """
    sides = row_numbers(queries, path, "query file"), row_numbers(items, path, "gallery")
    rows, columns = _body(_rows(check_readable(path), encoding), path, *sides)
    found: list[tuple[int, int, float]] = []
    unknown: tuple[list[Row], list[Row]] = [], []
    missed = False  # whether a known query has a match that the gallery lacks
    for line, cells in rows:
        cells = [cells[column] if column < len(cells) else "" for column in columns]
        if not all(cells[:2]):
            raise ValueError(f"{path}, line {line}: expected the ids of a query and of an item")
        grade = _grade(cells[2], path, line) if len(cells) > 2 else 1.0
        if cells[0] in sides[0] and cells[1] in sides[1]:
            found.append((sides[0][cells[0]], sides[1][cells[1]], grade))
        else:
            unknown[cells[0] in sides[0]].append((line, cells))
            missed |= cells[0] in sides[0] and grade > 0

    problems = [
        f"{len(lost):,} of {len(rows):,} lines name {what}, such as {lost[0][1][side]!r} in line "
        f"{lost[0][0]}, where the ids look like {str((queries, items)[side][0])!r}"
        for side, what in enumerate(["an unknown query", "an item that is not in the gallery"])
        if (lost := unknown[side])
    ]
    swapped = sum(cells[1] in sides[0] and cells[0] in sides[1] for _, cells in unknown[0])
    if swapped > len(found):
        raise ValueError(f"{path}: the items come before the queries; swap the columns")
    if not found:
        raise LackingError(f"{path}: {'; '.join(problems)}")
    for problem in problems:
        effect = "those lines are left out"
        if missed and problem is problems[-1]:
            effect += (
                ", so nDCG and the other scores can be higher than trec_eval's, "
                "which counts such items as never found"
            )
        warnings.warn(f"{path}: {problem}; {effect}", stacklevel=2)
    if not any(grade > 0 for *_, grade in found):
        raise ValueError(f"{path}: no pair has a grade above 0, so no query has a match")
    return np.array(found)


def _rows(path: Path, encoding: str | None) -> list[Row]:
    if suffix_of(path) == ".json" and (nested := _nested(decode(path, encoding))):
        return list(enumerate([["query", "item", "grade"], *nested]))
    if not is_delimited(path):
        return table_rows(path, encoding)
    sheet = Sheet.open(path, encoding)
    lines = enumerate(re.split(r"\r\n|\r|\n", sheet.text), 1)
    words = [(line, text.split()) for line, text in lines if text.strip()]
    # TREC's ids can hold commas and quotation marks, so it is told by its second field.
    trec = sum(len(cells) in (4, 6) and bool(_ROUND.fullmatch(cells[1])) for _, cells in words)
    rows = words if 2 * trec > len(words) else list(sheet.rows())
    if all(len(cells) == 1 for _, cells in rows[-3:]):
        rows = words
    return [(line, [cell_text(cell) for cell in cells]) for line, cells in rows]


def _nested(text: str) -> list[list[str]]:
    """The lines for ``{query: {item: grade}}`` or ``{query: [item]}``, if that is what it holds."""
    try:
        judged = json.loads(text)
    except (ValueError, RecursionError):
        return []
    if not isinstance(judged, dict) or any(map(_ROLES[0].fullmatch, map(key, judged))):
        return []
    if not all(isinstance(items, dict | list) for items in judged.values()):
        return []
    return [
        [cell_text(cell) for cell in (query, item, items[item] if isinstance(items, dict) else 1)]
        for query, items in judged.items()
        for item in items
    ]


def _body(
    rows: list[Row], path: Path, queries: dict[str, int], items: dict[str, int]
) -> tuple[list[Row], list[int]]:
    """The rows below any title and header, and the columns of the query, item and any grade."""
    widths = [sum(map(bool, cells)) for _, cells in rows]
    start = next((n for n, width in enumerate(widths) if width > 1), 0)
    for place, (_, cells) in enumerate(rows[:20]):
        if queries.keys() & cells and items.keys() & cells:
            break
        if widths[place] > 1 and any(role.fullmatch(key(c)) for role in _ROLES for c in cells):
            if body := [row for row in rows[place + 1 :] if row[1] != cells]:
                return body, _named_columns(cells, body, path)
            start = len(rows)
    if not (rows := rows[start:]):
        raise ValueError(f"{path}: the file has no pairs")
    width = max(max(n for n, cell in enumerate(cells, 1) if cell) for _, cells in rows)
    if width > 4:
        raise ValueError(
            f"{path}: has {width} columns, as a ranking would; expected a query's id, an item's id "
            "and perhaps a grade, or TREC's four"
        )
    if width == 4 and not all(_ROUND.fullmatch(cells[1]) for _, cells in rows[-3:]):
        raise ValueError(f"{path}: add a header that names the columns query, item and grade")
    return rows, [0, 2, 3] if width == 4 else [0, 1, 2][: max(2, width)]


def _named_columns(header: list[str], body: list[Row], path: Path) -> list[int]:
    names = [key(cell) for cell in header]
    named = [
        next((n for n, name in enumerate(names) if role.fullmatch(name)), -1) for role in _ROLES
    ]
    rest = [n for n, name in enumerate(names) if not (n in named or SAVED_INDEX.fullmatch(name))]
    if len(rest) < named[:2].count(-1):
        raise ValueError(f"{path}: expected columns of queries and of items, found {header}")
    columns = [rest.pop(0) if column < 0 else column for column in named[:2]]
    if named[2] >= 0:
        return [*columns, named[2]]
    for column in rest:  # it could be a grade, a rank or a time
        if all(re.fullmatch(r"[-\d.,]+", "".join(cells[column:][:1])) for _, cells in body[:20]):
            raise ValueError(
                f"{path}: the column {header[column]!r} holds numbers; "
                "if those are grades, name it 'grade', and otherwise remove it"
            )
    # The texts of the two sides, and remarks, say nothing of whether they match.
    for column in (one for one in rest if not _ASIDE.search(names[one])):
        raise ValueError(
            f"{path}: the column {header[column]!r} could say whether a pair is relevant; "
            "give that as numbers under 'grade', or name the column 'remarks'"
        )
    return columns


def _grade(cell: str, path: Path, line: int) -> float:
    try:
        grade = float({"true": "1", "false": "0"}.get(cell.lower(), cell.replace(",", ".")))
    except ValueError:
        grade = math.nan
    if not math.isfinite(grade):
        raise ValueError(
            f"{path}, line {line}: the grade {cell!r} is no number; "
            "a header would name the columns query, item and grade"
        )
    return grade

"""What a spreadsheet does to a table: rows of totals, rounded codes, and spaces that differ."""

import re
import warnings
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from mxl_torch._inputs.arrays import Array
from mxl_torch.data.tables.numerals import is_number, parse_numbers

if TYPE_CHECKING:
    from mxl_torch.data.tables.table import Table

_ROUNDED = re.compile(r"\d([.,]\d{1,5})?E\+[1-9]\d")
_SPACES = str.maketrans("\u00a0\u202f\u2007", "   ", "\u200b\u2060")
_SUM = re.compile(r"(?i)\b(totals?|sums?)\b")
_MEAN = re.compile(r"(?i)\b(averages?|means?|avg)\b")
_MOST_SUMMARIES, _COLUMNS_SEEN = 3, 8


def warn_of_rounded(cells: Array, name: str) -> None:
    """A spreadsheet takes a long code for a number, and saves only its first digits."""
    rounded = (cell for cell in cells[:100_000].tolist() if "E+" in cell)
    if cell := next(filter(_ROUNDED.fullmatch, rounded), None):
        warnings.warn(
            f"{name}: {cell!r} looks like a long code that a spreadsheet has rounded, which makes "
            "different codes equal; export the table again, with that column formatted as text",
            stacklevel=3,
        )


def with_plain_spaces(labels: Array) -> Array:
    """Labels that differ only in spaces that look alike become one. Others stay as they are."""
    spellings: dict[str, list[str]] = {}
    for label in set(labels.tolist()):
        spellings.setdefault(label.translate(_SPACES), []).append(label)
    for plain, variants in spellings.items():
        if len(variants) > 1:
            labels = labels.copy()
            labels[np.isin(labels, variants)] = plain
    return labels


def without_totals(table: "Table", decimal: str | None) -> "Table":
    """The table without any last rows that sum or average those above them."""
    numeric = [c for c in range(len(table.names)) if table.kind(c) == "number"]
    for count in range(min(_MOST_SUMMARIES, len(table) - 3), 0, -1):
        body = len(table) - count
        rows = range(len(table) - 1, body - 1, -1)
        if all(_is_summary(table, row, body, numeric, decimal) for row in rows):
            assert table.lines is not None
            warnings.warn(
                f"{table.path}: the rows from line {table.lines[body]} on hold totals or averages "
                "of the others, and are left out",
                stacklevel=2,
            )
            columns = [column[:body] for column in table.columns]
            return replace(table, columns=columns, lines=table.lines[:body])
    return table


def _is_summary(
    table: "Table", row: int, body: int, numeric: list[int], decimal: str | None
) -> bool:
    """Whether most of the row's numbers sum up the first ``body`` rows.

    A usual row can be near the mean, or the sum of a few, so those need a word that says so too.
    """
    filled = [c for c in numeric if is_number(table.columns[c][row])][:_COLUMNS_SEEN]
    says_sum, says_mean = (
        any(word.search(cells[row]) and cells[row] not in cells[:body] for cells in table.columns)
        for word in (_SUM, _MEAN)
    )
    if not filled or not (says_sum or says_mean or (len(filled) > 1 and body >= 5)):
        return False
    cells = np.stack([table.columns[c][np.r_[:body, row]] for c in filled], 1)
    try:
        values = parse_numbers(cells, decimal, table.delimiter, table.locate)
    except ValueError:
        return False  # reading the features will name the cell at fault
    above, last = values[:-1], values[-1]
    sums = above.sum(0)
    # In a sparse column, a usual row can equal the sum of the others.
    summed = (np.abs(last - sums) < 5e-3 * np.abs(sums)) & (np.count_nonzero(above, axis=0) > 2)
    averaged = np.abs(last - above.mean(0)) < 0.05 * above.std(0)
    if not says_sum:
        summed &= np.abs(sums) > np.abs(above).max(0)
    return bool(summed.mean() > 0.5 or (says_mean and averaged.mean() > 0.5))

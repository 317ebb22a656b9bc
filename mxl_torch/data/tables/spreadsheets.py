"""What a spreadsheet does to a table: rows of totals, and spaces that differ."""

import re
import warnings
from dataclasses import replace
from itertools import chain

import numpy as np

from mxl_torch._inputs.arrays import Array, pieces
from mxl_torch.data.tables.numerals import is_number, parse_numbers
from mxl_torch.data.tables.table import Table

_SPACES = str.maketrans("\u00a0\u202f\u2007", "   ", "\u200b\u2060")
_SUM = re.compile(r"(?i)\b(totals?|sums?)\b")
_MEAN = re.compile(r"(?i)\b(averages?|means?|avg)\b")
_MOST_SUMMARIES, _COLUMNS_SEEN, _ROWS_SEEN = 6, 8, 200


def with_plain_spaces(labels: Array) -> Array:
    """Labels that differ only in spaces that look alike become one. Others stay as they are."""
    spellings: dict[str, list[str]] = {}
    blocks = (labels[piece].tolist() for piece in pieces(len(labels), 1, 2**16))
    for label in set(chain.from_iterable(blocks)):
        spellings.setdefault(label.translate(_SPACES), []).append(label)
    for plain, variants in spellings.items():
        if len(variants) > 1:
            labels = labels.copy()
            labels[np.isin(labels, variants)] = plain
    return labels


def without_totals(table: Table, decimal: str | None) -> Table:
    """The table without a row at either end that sums or averages the others.

    Rows after such a last one, as of counts or maxima, go with it.
    """
    numeric = [c for c in range(len(table.names)) if table.kind(c) == "number"]
    rows = np.arange(len(table))
    tails = range(max(3, len(table) - _MOST_SUMMARIES), len(table))
    for extra, body in [*((rows[n:], rows[:n]) for n in tails), (rows[:1], rows[1:])]:
        if len(body) > 2 and _is_summary(table, extra, body, numeric, decimal):
            assert table.lines is not None
            where = f"line {table.lines[extra[0]]}{' and those after it' if extra[1:].size else ''}"
            warnings.warn(
                f"{table.path}: left out {where}, for holding totals or averages of the other rows",
                stacklevel=2,
            )
            columns = [column[body] for column in table.columns]
            return replace(table, columns=columns, lines=table.lines[body])
    return table


def _is_summary(
    table: Table, extra: Array, body: Array, numeric: list[int], decimal: str | None
) -> bool:
    """Whether most numbers in the first of the ``extra`` rows sum up those of the ``body``.

    A usual row can be near the mean, or the sum of a few, so those need a word that says so too.
    """
    row, others = extra[0], set(range(len(table.names))).difference(numeric)
    for cells in (table.columns[column] for column in others):
        if any(cell and (cells == cell)[body].any() for cell in cells[extra].tolist()):
            return False  # it is of one of the classes
    filled = [c for c in numeric if is_number(table.columns[c][row])][:_COLUMNS_SEEN]
    words = " ".join(column[row][:40] for column in table.columns)
    says_sum, says_mean = bool(_SUM.search(words)), bool(_MEAN.search(words))
    if not filled or not (says_sum or says_mean or (len(filled) > 1 and len(body) >= 5)):
        return False

    def numbers(rows: Array) -> Array:
        cells = np.stack([table.columns[column][np.r_[rows, row]] for column in filled], 1)
        return parse_numbers(cells, decimal, table.delimiter, table.locate)

    try:
        # Without a word, it has to stand out, which a few rows can show.
        sizes = np.abs(numbers(body[:_ROWS_SEEN]))
        if not (says_sum or says_mean) and (sizes[-1] > sizes[:-1].max(0)).mean() <= 0.5:
            return False
        values = numbers(body)
    except ValueError:
        return False  # reading the features will name the cell at fault
    above, last = values[:-1], values[-1]
    sums = above.sum(0)
    # In a sparse column, a usual row can equal the sum of the others.
    summed = (np.abs(last - sums) < 5e-3 * np.abs(sums)) & (np.count_nonzero(above, axis=0) > 2)
    averaged = np.abs(last - above.mean(0)) < 0.05 * above.std(0)
    return bool(summed.mean() > 0.5 or (says_mean and averaged.mean() > 0.5))

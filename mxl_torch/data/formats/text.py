"""CSV, TSV and other delimited text."""

from pathlib import Path

import numpy as np

from mxl_torch._inputs.data_frames import key
from mxl_torch._runtime.arguments import argument
from mxl_torch.data.options import Options
from mxl_torch.data.tables.delimited import Row, Sheet
from mxl_torch.data.tables.numerals import is_number, is_vector, vector_parts
from mxl_torch.data.tables.path_lists import is_path_list, path_list
from mxl_torch.data.tables.spreadsheets import without_totals
from mxl_torch.data.tables.table import Table


def read(path: Path, options: Options) -> Table:
    """The table below the header. One that has nothing but numbers needs no header."""
    sheet = Sheet.open(path, options.encoding, options.label)
    if is_path_list(sheet):
        return path_list(sheet, options)
    line, first = header = sheet.header(options.label)
    numbers = [name for name in first if is_number(name) or is_vector(name)]
    counted = numbers in ([str(n + start) for n in range(len(numbers))] for start in (0, 1))
    named = counted or key(options.label) in map(key, first) or 2 * len(numbers) < len(first)
    if not named:
        _check_bare(sheet, header, bool(options.features))
        header = line - 1, [str(number) if cell else "" for number, cell in enumerate(first)]
    names, cells, lines = sheet.body(header, repeats=named)
    table = Table(path, names, list(cells.T), lines, sheet.delimiter, named)
    return without_totals(table, options.decimal)


def _check_bare(sheet: Sheet, first: Row, are_features: bool) -> None:
    """Refuse rows without a header unless every cell is surely a feature."""
    rows = [list(filter(None, cells)) for line, cells in sheet.head() if line >= first[0]]
    rows = [vector_parts(cells[0]) if len(cells) == 1 else cells for cells in rows]
    problem = f"{sheet.path}, line {first[0]}: found numbers where the column names should be"
    if odd := [cell for cell in rows[0] if not is_number(cell)]:
        raise ValueError(f"{problem}, beside {odd[0][:40]!r}; mend it or add a header row")
    try:
        values = np.array([[float(cell.replace(",", ".")) for cell in row] for row in rows])
    except ValueError:
        return  # reading the cells will name the one at fault
    if len(values) < 3:
        return
    whole, rising = values == values.round(), [(np.diff(row) > 0).all() for row in values]
    unlike = values.shape[1] > 8 or (whole[0].all() and not whole[1:].any())
    if rising[0] and not any(rising[1:]) and values.shape[1] > 2 and unlike:
        raise ValueError(f"{problem}, and they could be names; give the names a letter")
    ends = [end for end in (0, -1) if whole[:, end].all() and np.ptp(values[:, end])]
    if ends and not are_features:
        raise ValueError(
            f"{problem}, and the {'last' if ends[0] else 'first'} column could hold labels or ids; "
            f"add a header row, or if all are features, give {argument('features', '*')}"
        )

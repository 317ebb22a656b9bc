"""A data frame, read as its CSV would be."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from mxl_torch._inputs.arrays import Array, cell_text, loaded
from mxl_torch._inputs.data_frames import are_numbered, columns_of
from mxl_torch.data.tables.delimited import TEXT
from mxl_torch.data.tables.table import Table


def as_table(frame: Any, name: str) -> Table | None:
    """None for anything but a frame with several named columns."""
    headings = columns_of(frame) or []
    names = list(map(str, headings))
    if len(names) < 2 or are_numbered(names) or len(set(names)) < len(names) or not len(frame):
        return None
    return Table(
        Path(name), names, [_column(loaded(frame[heading])) for heading in headings], is_frame=True
    )


def _column(values: Any) -> Array:
    """Numbers, equally long rows of them, or else text."""
    cells = (
        np.fromiter(values, object, len(values)) if isinstance(values, list) else np.asarray(values)
    )
    if cells.dtype == object:
        with suppress(ValueError):
            cells = numbers if (numbers := np.array(cells.tolist())).dtype.kind in "fiub" else cells
    if cells.dtype.kind in "fiub":
        return cells
    return np.array([cell_text(cell) for cell in cells], TEXT)

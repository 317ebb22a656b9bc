"""Finding the images that a table's column names."""

import unicodedata
from collections.abc import Callable
from pathlib import Path

from mxl_torch.data.images.decoding import is_image_name
from mxl_torch.data.tables.table import Table

_TRIED = 20  # paths, to find what they are relative to


def holds_images(table: Table, column: int) -> bool:
    return table.names[column] in table.embedded or any(
        isinstance(cell, str) and is_image_name(cell) for cell in table.columns[column][:5].tolist()
    )


def image_files(table: Table, column: int) -> list[Path]:
    """The paths in a column, with either kind of slash, from the table's or the current folder."""
    home, name = table.path.parent, table.names[column]
    cells = [cell.replace("\\", "/") for cell in table.columns[column].tolist()]
    readings: list[Callable[[str], Path]] = [
        lambda cell: home / cell,
        Path,
        lambda cell: home / cell.lstrip("/"),
    ]
    sample = cells[:: 1 + len(cells) // _TRIED]
    counts = [sum(_on_disk(reading(cell)).is_file() for cell in sample) for reading in readings]
    if name in table.embedded and max(counts) < len(sample):
        raise ValueError(
            f"{table.path}: the images are embedded in the column {name.removesuffix('.path')!r}, "
            "and only image files are read; save each with row[column].save(...) into a sub-folder "
            "for its class, and give that folder"
        )
    table.text(column)  # refuses an empty cell
    reading = readings[counts.index(max(counts))]
    return [_on_disk(reading(cell)) for cell in cells]


def _on_disk(path: Path) -> Path:
    """The path with each accented name in the Unicode form that the file system has for it."""
    if str(path).isascii() or path.exists() or path.parent == path:
        return path
    folder = _on_disk(path.parent)
    spelled = (folder / unicodedata.normalize(form, path.name) for form in ("NFC", "NFD"))
    return next(filter(Path.exists, spelled), folder / path.name)

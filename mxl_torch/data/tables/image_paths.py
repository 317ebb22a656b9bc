"""Finding the images that a table's column names."""

import unicodedata
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from mxl_torch._inputs.arrays import Array, cell_text
from mxl_torch._inputs.data_frames import key
from mxl_torch.data.images.decoding import is_image_name
from mxl_torch.data.images.folders import walk
from mxl_torch.data.images.layouts import CONTAINER
from mxl_torch.data.options import Options
from mxl_torch.data.sidecars.naming import Names
from mxl_torch.data.splits import split_within
from mxl_torch.data.tables.delimited import TEXT
from mxl_torch.data.tables.table import Table

_TRIED = 20  # paths, to find what they are relative to


def holds_images(table: Table, column: int) -> bool:
    return table.names[column] in table.embedded or any(
        isinstance(cell, str) and is_image_name(cell) for cell in table.columns[column][:5].tolist()
    )


def of_its_split(table: Path, paths: Array) -> Array:
    """Which paths lie in the split that a table is named after. Both may have a ``1.jpg``."""
    split = (split_within(table.stem) or ("",))[0]
    folders = [path.rpartition("/")[0] for path in paths.tolist()]
    own = {one for one in set(folders) if (split_within(one) or ("?",))[0] == split}
    return np.array([folder in own for folder in folders], bool)


def with_paths(table: Table, options: Options) -> Table:
    """The table with whole paths, if a column names the images beside it in a shorter way."""
    columns, home = list(range(len(table.names))), table.path.parent
    named = [column for column in columns if holds_images(table, column)]
    if table.embedded or (named and any(map(Path.is_file, image_files(table, named[0])))):
        return table
    files: list[Path] = []
    for path in (path for path in home.iterdir() if not path.name.startswith(".")):
        is_meant = (
            CONTAINER.fullmatch(path.name)
            or split_within(path.name)
            or path.name == table.path.stem
        )
        files += walk(path) if is_meant and path.is_dir() else [path]
    paths = np.array(
        [file.relative_to(home).as_posix() for file in files if is_image_name(file.name)], np.str_
    )
    own = of_its_split(table.path, paths)
    names = Names(paths := paths[own] if own.any() else paths)
    others = [column for column in columns if key(table.names[column]) != key(options.label)]
    if not len(paths) or (column := names.column(table, named or others)) is None:
        return table
    cells = [cell_text(cell) for cell in table.columns[column].tolist()]
    if ((rows := names.rows(cells)) < 0).mean() > 0.5:
        return table
    lost = [cell if named else cell + Path(paths[0]).suffix for cell in cells]
    found = np.array(np.where(rows < 0, lost, paths[rows]), TEXT)
    if named or key(table.names[column]) != key(options.id_column or "id"):
        return replace(table, columns=[found if c == column else table.columns[c] for c in columns])
    return replace(table, names=[*table.names, "path"], columns=[*table.columns, found])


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

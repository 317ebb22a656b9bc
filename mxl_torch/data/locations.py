"""Paths as a file stores them: from its own folder, so that they can move together.

Such a file does not give away the folders above the two. An absolute path in a file stays as it is.
"""

import os
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from mxl_torch._inputs.arrays import Array
from mxl_torch._inputs.texts import text_array
from mxl_torch._runtime.storage import PathLike

Move = Callable[[str], str]


def storing(file: PathLike) -> Move:
    """What turns a path into the one that this file stores."""
    home = Path(file).resolve().parent

    @cache
    def of_folder(folder: str) -> str:
        with suppress(ValueError):  # it is on another drive
            folder = os.path.relpath(folder or ".", home)
        return Path(folder).as_posix()

    def move(path: str) -> str:
        folder, name = os.path.split(path)
        return path and f"{of_folder(folder)}/{name}".removeprefix("./")

    return move


def restoring(file: PathLike) -> Move:
    """The way back."""
    home = f"{Path(file).resolve().parent}"
    return lambda path: path and os.path.normpath(os.path.join(home, path))  # noqa: PTH118


def moved(files: Array | None, move: Move) -> Array | None:
    return None if files is None else text_array(list(map(move, map(str, files.tolist()))))


def with_model_moved(source: dict[str, Any], move: Move) -> dict[str, Any]:
    """The source with its local model's path moved, unless that lies outside the file's folder."""
    record = source.get("encoder") or {}
    if not record.get("weights") or (path := move(record["weights"])).startswith(".."):
        return source
    return source | {"encoder": record | {"weights": path}}

"""The files that a command is going to replace, which it therefore must not read.

Only the readers know which files of a folder are data, so each read is checked against these.
"""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

_OUTPUTS: ContextVar[list[os.stat_result] | None] = ContextVar("outputs", default=None)


@contextmanager
def noting_outputs() -> Iterator[None]:
    """Within this block, only what is given to `note_output` in it cannot be read."""
    token = _OUTPUTS.set([])
    try:
        yield
    finally:
        _OUTPUTS.reset(token)


def note_output(path: Path) -> None:
    if (outputs := _OUTPUTS.get()) is not None and path.exists():
        outputs.append(path.stat())


def check_not_output(paths: Iterable[str | Path]) -> None:
    """Refuse to read a file that is an output, under any of its names."""
    outputs = _OUTPUTS.get() or []
    for path in paths if outputs else ():
        with suppress(FileNotFoundError, NotADirectoryError):
            status = Path(path).stat()
            if any(os.path.samestat(status, output) for output in outputs):
                raise FileExistsError(f"{path}: is also an input, and would be overwritten")

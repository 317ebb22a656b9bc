"""Naming an argument in a message as its reader would type it: in Python, or as a flag.

The spelling is chosen while the message is built. A message is therefore plain text, which can be
wrapped or sent to another process, and nothing searches it later: a file name or a cell that looks
like an argument stays as it is.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_ON_COMMAND_LINE = ContextVar("on_command_line", default=False)


@contextmanager
def as_flags() -> Iterator[None]:
    """Make `argument` give command-line flags within this block, in this thread."""
    token = _ON_COMMAND_LINE.set(True)
    try:
        yield
    finally:
        _ON_COMMAND_LINE.reset(token)


def argument(name: str, value: object = ..., *, flag: str | None = None) -> str:
    """How the reader of a message would give an argument. Call it where the message is raised.

    Args:
        name: The Python argument.
        value: The value to suggest, if there is one. True is a flag that takes no value.
        flag: The whole text for the command line, where it does not follow from the other two.

    Returns:
        The keyword argument, or within `as_flags`, the flag.

    Examples:
        >>> argument("encoding"), argument("skip_damaged", True), argument("id_column", "sku")
        ('encoding=...', 'skip_damaged=True', "id_column='sku'")
        >>> with as_flags():
        ...     argument("encoding"), argument("skip_damaged", True), argument("id_column", "sku")
        ('--encoding', '--skip-damaged', "--id-column 'sku'")
    """
    if not _ON_COMMAND_LINE.get():
        return f"{name}=..." if value is ... else f"{name}={value!r}"
    if flag is not None:
        return flag
    option = "--" + name.replace("_", "-")
    return option if value is ... or value is True else f"{option} {value!r}"

"""Importing the libraries that only some users need."""

from importlib import import_module
from typing import Any


def optional(module: str, extra: str, purpose: str) -> Any:
    """A module, or an error that says which extra brings it."""
    try:
        return import_module(module)
    except ImportError as error:
        package = {"pillow_heif": "pillow-heif"}.get(name := module.partition(".")[0], name)
        raise ImportError(
            f"{purpose} needs mxl-torch's {extra} extra: pip install {package}"
        ) from error

"""Importing the libraries that only some users need."""

from importlib import import_module
from typing import Any

_PACKAGES = {
    "backports": "backports.zstd",
    "fastapi": "fastapi python-multipart uvicorn",
    "pillow_heif": "pillow-heif",
    "sentence_transformers": '"sentence-transformers>=6"',
    "python_multipart": "python-multipart",
    "uvicorn": "fastapi python-multipart uvicorn",
}


def optional(module: str, extra: str, purpose: str) -> Any:
    """A module, or an error that says which extra brings it."""
    try:
        return import_module(module)
    except ImportError as error:
        package = _PACKAGES.get(name := module.partition(".")[0], name)
        raise ImportError(
            f"{purpose} needs mxl-torch's {extra} extra: pip install {package}"
        ) from error

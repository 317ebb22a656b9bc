"""The user's own module, method or function as an encoder."""

import importlib
import inspect
import operator
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from torch import nn

from mxl_torch.data.images.inspecting import modules_of
from mxl_torch.data.images.models.interface import Encoder, bounded, resized, weights_hash


class Named(str):
    """The name in a record of the user's ``code``, which it carries wherever it goes in memory.

    A file or a pickle keeps only the name.
    """

    code: Any

    @classmethod
    def of(cls, name: str, code: Any) -> "Named":
        named = cls(name)
        named.code = code
        return named

    def __reduce__(self) -> tuple[Any, ...]:
        return str, (str(self),)

    def __deepcopy__(self, _: Any) -> "Named":
        return self


def code_of(record: dict[str, Any] | None) -> Any:
    """The user's own encoder, if this process was given it for this record."""
    return getattr((record or {}).get("name"), "code", None)


def load(encoder: Any, size: int) -> Encoder:
    """The encoder for an object, or for the ``module:name`` of one or of what builds one."""
    name = encoder
    if isinstance(encoder, str):
        encoder = _imported(encoder)
    else:
        named = encoder if hasattr(encoder, "__qualname__") else type(encoder)
        name = f"{named.__module__}:{named.__qualname__}"
    if not callable(encoder):
        raise ValueError(f"the encoder {name!r} is not a module or function")
    if not isinstance(encoder, nn.Module) and _is_factory(encoder):
        encoder = encoder()
    preprocess = getattr(encoder, "preprocess", None)
    # What it does with a strip is not known, so only those that no use explains are squeezed.
    prepare = (
        bounded(preprocess, crops=False, aspect=1000)
        if preprocess
        else partial(resized, (size, size))
    )
    tensors = "".join(map(weights_hash, modules_of(encoder)))
    record = {"name": Named.of(name, encoder), "size": size, "custom": True}
    return Encoder(record, prepare, encoder, tensors)


def _is_factory(function: Callable[..., Any]) -> bool:
    try:
        signature = inspect.signature(function)
        signature.bind()
    except (TypeError, ValueError):
        return False
    # A model's method can have a default for its images.
    bound = [getattr(function, "__self__", None), *getattr(function, "args", ())]
    return not (signature.parameters and any(isinstance(value, nn.Module) for value in bound))


def _imported(reference: str) -> Any:
    """The object at ``module:name`` or ``file.py:name``, looking in the current folder too."""
    module, _, name = reference.rpartition(":")
    file = Path(module) if module.endswith(".py") else None
    folder = str((file.parent if file else Path()).absolute())
    sys.path.insert(0, folder)
    try:
        if file and not file.is_file():
            raise ImportError(f"no such file {file}")
        return operator.attrgetter(name)(importlib.import_module(file.stem if file else module))
    except (ImportError, AttributeError) as error:
        raise ValueError(f"cannot load the encoder {reference!r}: {error}") from error
    finally:
        sys.path.remove(folder)

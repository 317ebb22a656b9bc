"""What ``torch.save`` wrote, without running any code that the file names.

torch's restricted loader refuses a whole file for one foreign object, such as the arguments that a
training script saves beside its weights. Here each such object gets an idle placeholder.
"""

import pickletools
import warnings
import zipfile
from collections import OrderedDict
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
import safetensors
import torch


class Foreign:
    """In place of an object of the class ``name``. It only keeps what the file says about it."""

    name = ""
    arguments: tuple[Any, ...] = ()
    state: Any = None

    def __init__(self, *arguments: Any) -> None:
        self.arguments = arguments

    def __setstate__(self, state: Any) -> None:
        self.state = state


def _placeholder(name: str) -> type:
    members: dict[str, Any] = {"name": name}
    # The loader puts items only into plain dicts and lists.
    if name.lower().endswith(("dict", "cfgnode")):
        members["__new__"] = lambda *_: OrderedDict()
    elif name.lower().endswith(("deque", "list")):
        members["__new__"] = lambda *_: []
    return type("Placeholder", (Foreign,), members)


def load_torch(path: Path) -> Any:
    """The file's tensors, arrays and plain values, with `Foreign` for any other object."""
    try:
        zipped = zipfile.is_zipfile(path)
        names = (torch.serialization.get_unsafe_globals_in_checkpoint if zipped else _named)(path)
        placeholders = [(_placeholder(name), name) for name in names]
        with torch.serialization.safe_globals(list(placeholders)), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return _plain(torch.load(path, map_location="cpu", weights_only=True, mmap=zipped))
    except MemoryError:
        raise
    except Exception as error:  # a damaged pickle can raise anything
        if "torchscript" in str(error).lower():
            raise ValueError(f"{path}: is a TorchScript program, which is never run") from error
        raise ValueError(
            f"{path}: damaged, or not tensors that torch.save wrote with its default options"
        ) from error


def _named(path: Path) -> list[str]:
    """What a file in torch's old format names. It has four pickles, of which the last counts."""
    with path.open("rb") as file:
        steps = [step for _ in range(4) for step in pickletools.genops(file)]
    names = {str(value).replace(" ", ".") for code, value, _ in steps if code.name == "GLOBAL"}
    return [name.replace("__builtin__", "builtins") for name in names]


def _plain(value: Any) -> Any:
    """The value, with NumPy's arrays and with paths rebuilt from their placeholders."""
    if isinstance(value, dict):
        return {_plain(name): _plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(_plain, value))
    if not isinstance(value, Foreign):
        return value
    if value.name.startswith("pathlib."):
        return str(PurePosixPath(*value.arguments))
    if value.name.endswith("multiarray.scalar"):
        dtype, raw = value.arguments
        return value if (array := _array(dtype, raw)) is None else array[0].item()
    if value.name.endswith("multiarray._reconstruct"):
        _, shape, dtype, fortran, raw = value.state
        array = _array(dtype, raw)
        return value if array is None else array.reshape(shape, order="F" if fortran else "C")
    return value


def _array(dtype: Foreign, raw: Any) -> Any:
    if isinstance(raw, list):
        return np.fromiter(map(_plain, raw), object, len(raw))
    kind = np.dtype(dtype.state[1] + dtype.arguments[0])
    return np.frombuffer(raw, kind) if kind.kind in "fiubUS" and kind.itemsize else None


def load_safetensors(path: Path) -> tuple[dict[str, torch.Tensor], dict[str, str]]:
    """The file's tensors, and the text that was saved with them."""
    try:
        with safetensors.safe_open(path, "pt") as file:
            names = file.keys()
            return {name: file.get_tensor(name) for name in names}, file.metadata() or {}
    except (safetensors.SafetensorError, RuntimeError) as error:
        raise ValueError(f"{path}: damaged, or not a safetensors file ({error})") from error

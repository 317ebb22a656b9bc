"""Choosing the encoder that turns images into signatures, and the record that names it."""

import re
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import nn

from mxl_torch._inputs.arrays import MAX_DIMENSIONS, check_count
from mxl_torch._runtime.arguments import argument
from mxl_torch._runtime.storage import PathLike
from mxl_torch.data.images import reduction
from mxl_torch.data.images.models import (
    custom,
    onnx_models,
    timm_models,
    torchvision_models,
    transformers_models,
)
from mxl_torch.data.images.models.interface import Encoder, resized

PIXEL_SIZE, NETWORK_SIZE, MAX_SIZE = 32, 224, 2048
_TIMM = re.compile(r"(hf[-_]hub:)?timm[/:]")
# The records' names for models that are wholly in the file or folder at ``weights``
_STORED = ("onnx", "folder")


def make_encoder(
    encoder: Any, weights: PathLike | None, size: int | None, recorded: dict[str, Any] | None
) -> Encoder:
    """The encoder that the caller asks for, or else the ``recorded`` one, or else pixels.

    A record is only ever followed to pixels or to a library's model, never to code.
    """
    recorded = recorded or {}
    if encoder is None and recorded.get("custom"):
        raise ValueError(
            f"the images need the encoder {recorded['name']!r}, and code that a file names is "
            f"never run unasked; if you trust it, give it with {argument('encoder')}"
        )
    name, stored = (recorded.get("name", "pixels"), None) if encoder is None else _named(encoder)
    if name and name.lower() == re.split("[@.]", recorded.get("name", ""))[0]:
        name = recorded["name"]
    if weights and (stored or name in (None, "pixels")):
        raise ValueError(
            f"{argument('weights')} goes with a torchvision or timm model, "
            f"named with {argument('encoder')}"
        )
    weights = stored or weights
    if recorded.get("custom") if name is None else name == recorded.get("name"):
        size, weights = (
            recorded.get("size") if size is None else size,
            weights or recorded.get("weights"),
        )
    if size is not None and check_count("the image size", size) > MAX_SIZE:
        raise ValueError(f"the image size is {size:,}; the limit is {MAX_SIZE:,}")
    if name is None:
        return custom.load(encoder, size or NETWORK_SIZE)
    with torch.random.fork_rng(devices=[]):
        made = _library_model(name, weights, size)
    if name == "onnx" and not recorded:
        onnx_models.warn_if_bare(made)
    return made


def _named(encoder: Any) -> tuple[str | None, Path | None]:
    """The name that a record would give it, or None for code; and where a whole model is stored."""
    if not isinstance(encoder, str | Path):
        return None, None
    text, path = str(encoder), Path(encoder).expanduser()
    if path.suffix.lower() == ".onnx":
        return "onnx", path
    # A folder that happens to have a model's bare name is not meant.
    if (path / "config.json").is_file() or (path.is_dir() and text != path.name):
        return "folder", path
    if isinstance(encoder, str) and _TIMM.match(text):
        return _TIMM.sub("timm/", text, count=1), None
    return None if ":" in text and isinstance(encoder, str) else text, None


def _library_model(name: str, weights: PathLike | None, size: int | None) -> Encoder:
    if name == "pixels":
        size = size or PIXEL_SIZE
        if 3 * size**2 > MAX_DIMENSIONS:
            raise ValueError(
                f"pixels at size {size} exceed the limit of {MAX_DIMENSIONS:,} dimensions"
            )
        return Encoder({"name": name, "size": size}, partial(resized, (size, size)), nn.Identity())
    if name in _STORED and not (weights and Path(weights).exists()):
        raise FileNotFoundError(
            f"{weights or name}: no such model; give its place with {argument('encoder')}"
        )
    if name == "onnx":
        return onnx_models.load(Path(weights or ""), size, NETWORK_SIZE)
    if size:
        raise ValueError(
            f"{weights if name in _STORED else name} has its own preprocessing, "
            f"so it takes no {argument('image_size')}"
        )
    if name == "folder":
        folder = Path(weights or "")
        is_timm = timm_models.folder_config(folder)
        return timm_models.load_folder(folder) if is_timm else transformers_models.load(folder)
    if name.startswith("timm/"):
        return timm_models.load(name.removeprefix("timm/"), weights)
    return torchvision_models.load(name, weights)


def check_same_encoder(found: dict[str, Any] | None, expected: dict[str, Any] | None) -> None:
    """Refuse signatures that are known to come from another encoder than those they will meet."""
    if not found or not expected:
        return
    aside = dict.fromkeys(["weights", reduction.KEY])
    if found | aside == expected | aside:
        if reduction.KEY in found.keys() - expected.keys():
            warnings.warn(
                "these signatures are of JPEGs decoded at a reduced size, and those that they meet "
                "are not, so they differ slightly; give the images themselves to avoid this",
                stacklevel=2,
            )
        return
    message = f"the signatures come from {_described(found)}, but must match {_described(expected)}"
    if not (found.get("custom") and expected.get("custom") and found["size"] == expected["size"]):
        raise ValueError(message)
    warnings.warn(f"{message}; this is right only if both name the same code", stacklevel=2)


def encoder_name(record: dict[str, Any]) -> str:
    """A record in a word or two, without the paths of a machine."""
    name, weights = str(record.get("name")), Path(record.get("weights") or "").name
    if name == "pixels":
        return f"raw pixels, {record['size']} by {record['size']}"
    if name in _STORED:
        return weights
    return f"{name}, with the weights {weights}" if weights else name


def _described(record: dict[str, Any]) -> str:
    name, weights = record.get("name"), record.get("weights")
    text = f"the model {weights}" if name in _STORED else f"the encoder {name}"
    if "weights_sha256" in record:
        if name not in _STORED:
            text += f" with the weights {weights}"
        text += f" (checksum {record['weights_sha256'][:8]})"
    if "size" in record:
        text += f" at {record['size']} pixels"
    return text

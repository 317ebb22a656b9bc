"""Encoders, which turn images into signatures, and the records by which a metric names them."""

import importlib
import inspect
import operator
import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor, nn

from mxl_torch.arguments import argument
from mxl_torch.data.images.backbones import torchvision_backbone
from mxl_torch.inputs import MAX_DIMENSIONS, check_count
from mxl_torch.storage import PathLike

PIXEL_SIZE, NETWORK_SIZE, MAX_SIZE = 32, 224, 2048


@dataclass(frozen=True)
class Encoder:
    """``prepare`` makes a tensor of one image, and ``network`` signatures of a batch of those."""

    record: dict[str, Any]
    prepare: Callable[[Image.Image], Tensor]
    network: Callable[[Tensor], Any]


def _resized(size: int, image: Image.Image) -> Tensor:
    pixels = np.array(image.resize((size, size), Image.Resampling.BILINEAR), np.float32)
    return torch.from_numpy(pixels.transpose(2, 0, 1) / np.float32(255))


def make_encoder(
    encoder: Any, weights: PathLike | None, size: int | None, recorded: dict[str, Any] | None
) -> Encoder:
    """The encoder that the caller asks for, or else the ``recorded`` one, or else pixels.

    A record is only ever followed to pixels or a torchvision model, never to code.
    """
    recorded = recorded or {}
    if encoder is None and recorded.get("custom"):
        raise ValueError(
            f"the images need the encoder {recorded['name']!r}, and code that a file names is "
            f"never run unasked; if you trust it, give it with {argument('encoder')}"
        )
    name = recorded.get("name", "pixels") if encoder is None else encoder
    custom = encoder is not None and (not isinstance(encoder, str) or ":" in encoder)
    if not custom and name.lower() == recorded.get("name", "").partition("@")[0]:
        name = recorded["name"]
    if name == recorded.get("name") or (custom and recorded.get("custom")):
        size, weights = (
            recorded.get("size") if size is None else size,
            weights or recorded.get("weights"),
        )
    if size is not None and check_count("the image size", size) > MAX_SIZE:
        raise ValueError(f"the image size is {size:,}; the limit is {MAX_SIZE:,}")
    if weights and (custom or name == "pixels"):
        raise ValueError(
            f"{argument('weights')} goes with a torchvision model, named with {argument('encoder')}"
        )

    if custom:
        return _custom(encoder, size or NETWORK_SIZE)
    if name == "pixels":
        size = size or PIXEL_SIZE
        if 3 * size**2 > MAX_DIMENSIONS:
            raise ValueError(
                f"pixels at size {size} exceed the limit of {MAX_DIMENSIONS:,} dimensions"
            )
        return Encoder({"name": name, "size": size}, partial(_resized, size), nn.Identity())
    if size:
        raise ValueError(
            f"{name} has its own preprocessing, so it takes no {argument('image_size')}"
        )
    return Encoder(*torchvision_backbone(name, weights))


def check_same_encoder(found: dict[str, Any] | None, expected: dict[str, Any] | None) -> None:
    """Refuse signatures that are known to come from another encoder than those they will meet."""
    if not found or not expected:
        return
    ours, theirs = (
        {k: v for k, v in record.items() if k != "weights"} for record in (found, expected)
    )
    message = f"the signatures come from the encoder {ours}, but must match {theirs}"
    if ours == theirs:
        return
    if not (found.get("custom") and expected.get("custom") and found["size"] == expected["size"]):
        raise ValueError(message)
    warnings.warn(f"{message}; this is right only if both name the same code", stacklevel=2)


def _custom(encoder: Any, size: int) -> Encoder:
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
    prepare = getattr(encoder, "preprocess", None) or partial(_resized, size)
    return Encoder({"name": name, "size": size, "custom": True}, prepare, encoder)


def _is_factory(function: Callable[..., Any]) -> bool:
    try:
        inspect.signature(function).bind()
    except (TypeError, ValueError):
        return False
    return True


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

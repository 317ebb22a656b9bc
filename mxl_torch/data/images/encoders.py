"""Choosing the encoder that turns images into signatures."""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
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
    hub,
    onnx_models,
    timm_models,
    torchvision_models,
    transformers_models,
)
from mxl_torch.data.images.models.interface import READS_TEXT, Encoder, resized
from mxl_torch.data.images.precision import with_precision
from mxl_torch.data.images.records import STORED, check_same_encoder, with_fingerprint
from mxl_torch.data.images.tuning.tuned import TUNED

DEFAULT = "facebook/dinov2-small"
PIXEL_SIZE, NETWORK_SIZE, MAX_SIZE = 32, 224, 2048
_TIMM = re.compile(r"(hf[-_]hub:)?timm[/:]")


def make_encoder(
    encoder: Any,
    weights: PathLike | None,
    size: int | None,
    recorded: dict[str, Any] | None,
    device: torch.device,
) -> Encoder:
    """The encoder that the caller asks for, or else the ``recorded`` one, or else the default.

    A record from a file is only ever followed to pixels or to a library's model, never to code.
    """
    recorded = recorded or {}
    encoder = custom.code_of(recorded) if encoder is None else encoder
    if encoder is None and recorded.get("custom"):
        raise ValueError(
            f"the images need the encoder {recorded['name']!r}, and code that a file names is "
            f"never run unasked; if you trust it, give it with {argument('encoder')}"
        )
    usual = "pixels" if size and size <= PIXEL_SIZE else DEFAULT  # no network takes so few
    name, stored = (recorded.get("name", usual), None) if encoder is None else _named(encoder)
    if name and name.lower() == re.split("[@.]", recorded.get("name", ""))[0]:
        name = recorded["name"]
    if size and encoder is None and not recorded and name != "pixels":
        raise ValueError(
            f"the default encoder takes no {argument('image_size')}; name pixels, a timm model or "
            f"your own code with {argument('encoder')}"
        )
    if weights and (stored or name in (None, "pixels") or _is_on_hub(name)):
        raise ValueError(
            f"{argument('weights')} goes with a torchvision or timm model, "
            f"named with {argument('encoder')}"
        )
    weights = stored or weights
    if name == recorded.get("name") and "commit" in recorded:
        name = f"{name}@{recorded['commit']}"
    if recorded.get("custom") if name is None else name == recorded.get("name"):
        size, weights = (
            recorded.get("size") if size is None else size,
            weights or recorded.get("weights"),
        )
    if size is not None and check_count("the image size", size) > MAX_SIZE:
        raise ValueError(f"the image size is {size:,}; the limit is {MAX_SIZE:,}")
    if name is None:
        made = custom.load(encoder, size or NETWORK_SIZE)
        # Code that fails on the fixed picture may still suit the user's own.
        with suppress(Exception), torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(0)
            made = with_fingerprint(made, device)
        return made
    with torch.random.fork_rng(devices=[]):
        made = _library_model(name, weights, size, recorded)
        if isinstance(made.network, nn.Module):
            made.network.eval()  # for good, so that no query has to switch its mode
        if name == "pixels" and recorded.get("grey"):  # as the demo's are
            made = replace(made, record=made.record | {"grey": True}, network=lambda x: x.mean(1))
        return made if name == "pixels" else with_fingerprint(made, device)


def recorded_encoder(record: dict[str, Any], device: torch.device) -> Encoder:
    """The frozen encoder that a record names, if it is still what it was."""
    return as_recorded(make_encoder(None, None, None, record, device), None, record, device)


def with_own_encoder(source: dict[str, Any], encoder: Any) -> dict[str, Any]:
    """A stored source that carries the user's code again, if that is what it records."""
    if not (record := source.get("encoder", {})).get("custom"):
        raise ValueError(
            "it records no encoder of your own, so it takes none; an index has one if its "
            "signatures came from read(path, encoder=...)"
        )
    made = make_encoder(encoder, None, None, record, cpu := torch.device("cpu"))
    named = custom.Named.of(record["name"], as_recorded(made, None, record, cpu).network)
    return source | {"encoder": record | {"name": named}}


def as_recorded(
    encoder: Encoder, precision: str | None, record: dict[str, Any], device: torch.device
) -> Encoder:
    """The encoder, checked against any record, and in its precision and way of decoding."""
    encoder = with_precision(encoder, precision, record, device)
    check_same_encoder(encoder.record, record | {TUNED: None} if record else None)
    return reduction.as_recorded(encoder, record)


def _is_on_hub(name: str | None) -> bool:
    return bool(name and hub.ID.fullmatch(name) and not name.startswith("timm/"))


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
    if isinstance(encoder, Path) and text != path.name:
        return "folder", path  # a path is never a model's id
    return None if ":" in text and isinstance(encoder, str) else text, None


def _library_model(
    name: str,
    weights: PathLike | None,
    size: int | None,
    recorded: dict[str, Any],
) -> Encoder:
    if (name == "onnx") != (recorded.get("name") == "onnx"):
        recorded = {}  # an export's outputs need not be those of its model
    if name == "pixels":
        size = size or PIXEL_SIZE
        if 3 * size**2 > MAX_DIMENSIONS:
            raise ValueError(
                f"pixels at size {size} exceed the limit of {MAX_DIMENSIONS:,} dimensions"
            )
        return Encoder({"name": name, "size": size}, partial(resized, (size, size)), nn.Identity())
    if name in STORED and not (weights and Path(weights).exists()):
        raise FileNotFoundError(
            f"{weights or name}: no such model; give its place with {argument('encoder')}"
        )
    if name == "onnx":
        return onnx_models.load(Path(weights or ""), size, NETWORK_SIZE, recorded)
    if name.startswith("timm/"):
        return timm_models.load(name.removeprefix("timm/"), weights, size)
    if size:
        raise ValueError(
            f"{weights if name in STORED else name} has its own preprocessing, "
            f"so it takes no {argument('image_size')}"
        )
    if name == "folder":
        return _folder_model(Path(weights or ""), recorded)
    if _is_on_hub(name):
        name, _, revision = name.partition("@")
        made = _folder_model(folder := hub.fetch(name, revision or None), recorded)
        record: dict[str, Any] = {"name": name, "commit": folder.name}
        if not (local := made.reader):
            return replace(made, record=record)

        def reader() -> Callable[[list[str]], torch.Tensor]:
            hub.fetch_tokenizer(name, folder)
            return local()

        return replace(made, record=record | {READS_TEXT: True}, reader=reader)
    return torchvision_models.load(name, weights)


def _folder_model(folder: Path, recorded: dict[str, Any]) -> Encoder:
    if timm_models.folder_config(folder):
        return timm_models.load_folder(folder)
    return transformers_models.load(folder, recorded)

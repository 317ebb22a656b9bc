"""timm's models as encoders: the pooled features that would enter the classifier."""

import difflib
import json
from pathlib import Path
from typing import Any

from mxl_torch._runtime.arguments import argument
from mxl_torch._runtime.extras import optional
from mxl_torch._runtime.storage import PathLike, check_readable
from mxl_torch.data.images.models.interface import (
    Encoder,
    Prepare,
    bounded,
    file_record,
    weights_hash,
)
from mxl_torch.data.images.models.weights import load_weights


def load(name: str, weights: PathLike | None, size: int | None) -> Encoder:
    """The encoder for ``resnet18`` or ``resnet18.a1_in1k``, at its usual image size or another."""
    timm = optional("timm", "timm", "a timm encoder")
    architecture, _, tag = name.partition(".")
    # Only names that timm lists: others could send it to any repository or folder.
    if ":" in name or not timm.is_model(architecture):
        close = difflib.get_close_matches(architecture, timm.list_models()) or ["resnet50"]
        raise ValueError(f"timm has no model {name!r}, but has {', '.join(close)}")
    listed = timm.list_pretrained(f"{architecture}.*")
    if tag and name not in listed:
        raise ValueError(f"timm has no weights {name!r}, but has {', '.join(listed) or 'none'}")
    if not (listed or weights or timm.is_model_pretrained(architecture)):
        raise ValueError(f"timm has no weights for {name}; give yours with {argument('weights')}")
    usual = timm.get_pretrained_cfg(name)
    sized = {"img_size": size} if size and usual and usual.fixed_input_size else {}
    try:
        network = timm.create_model(name, pretrained=weights is None, num_classes=0, **sized)
    except Exception as error:  # the hub's client has errors of its own
        raise OSError(
            f"cannot fetch or load the weights of timm/{name} ({error}); "
            "download them from Hugging Face on another machine and give them with "
            f"{argument('weights', flag='--weights FILE')}"
        ) from error
    config = network.pretrained_cfg
    record: dict[str, Any] = {
        "name": "timm/" + ".".join(filter(None, [architecture, config.get("tag")]))
    }
    if size:
        config, record = config | {"input_size": (3, size, size)}, record | {"size": size}
    if weights is not None:
        load_weights(network, _heads(network), path := check_readable(weights), name)
        record |= file_record(path, [path])
    return Encoder(record, preprocessing(config), network, weights_hash(network))


def load_folder(folder: Path) -> Encoder:
    """A copy of one of timm's repositories."""
    timm = optional("timm", "timm", f"{folder}: a timm model")
    weights = folder / "model.safetensors"
    if not weights.exists() and (pickled := folder / "pytorch_model.bin").exists():
        weights = pickled
    files = [folder / "config.json", check_readable(weights)]
    try:
        # Some releases of timm would unpickle a folder's weights, so it only builds the model.
        network = timm.create_model(f"local-dir:{folder}", num_classes=0)
    except Exception as error:
        raise ValueError(f"{folder}: timm cannot load this model ({error})") from error
    load_weights(network, _heads(network), files[1], "this model")
    record = {"name": "folder"} | file_record(folder, files)
    return Encoder(record, preprocessing(network.pretrained_cfg), network, weights_hash(network))


def _heads(network: Any) -> list[str]:
    heads = network.pretrained_cfg.get("classifier") or ()
    return [heads] if isinstance(heads, str) else list(heads)


def preprocessing(config: dict[str, Any]) -> Prepare:
    """timm's transform for evaluation, from a model's ``pretrained_cfg``."""
    data = optional("timm.data", "timm", "timm's preprocessing")
    settings = data.resolve_data_config(pretrained_cfg=config)
    return bounded(data.create_transform(**settings), settings["crop_mode"] == "center")


def folder_config(folder: Path) -> dict[str, Any] | None:
    """The ``pretrained_cfg`` in a folder's ``config.json``, which only timm's models have."""
    try:
        return json.loads((folder / "config.json").read_bytes())["pretrained_cfg"]
    except (OSError, ValueError, LookupError, TypeError):
        return None

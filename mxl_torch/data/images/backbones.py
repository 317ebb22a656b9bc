"""torchvision's classifiers as encoders: all layers but the last."""

import difflib
import hashlib
import pickle
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import Tensor, nn

from mxl_torch.arguments import argument
from mxl_torch.storage import PathLike, check_readable

# The published weights of these expect their inputs rescaled, which torchvision only arranges
# when it fetches the weights itself.
_RESCALING = ("googlenet", "inception_v3")


def torchvision_backbone(
    name: str, weights: PathLike | None
) -> tuple[dict[str, Any], Callable[..., Tensor], nn.Module]:
    """The record, preprocessing and network for ``resnet50`` or ``resnet50@IMAGENET1K_V1``."""
    from torchvision import models

    architecture, _, version = name.lower().partition("@")
    known = models.list_models(models)
    if architecture not in known:
        close = difflib.get_close_matches(architecture, known) or ["resnet50"]
        raise ValueError(
            f"unknown encoder {name!r}; give pixels, module:name, or a torchvision model "
            f"such as {', '.join(close)}"
        )
    versions = models.get_model_weights(architecture).__members__
    if not version:
        by_file = {Path(member.url).name: key for key, member in versions.items()}
        version = by_file.get(Path(weights or "").name, "DEFAULT")
    if version.upper() not in versions:
        raise ValueError(f"{architecture} has the weights {', '.join(versions)}, not {version!r}")
    published = versions[version.upper()]
    record: dict[str, Any] = {"name": f"{architecture}@{published.name}"}

    with torch.random.fork_rng(devices=[]):
        if weights is None:
            try:
                network = models.get_model(architecture, weights=published)
            except OSError as error:
                raise OSError(
                    f"cannot download the weights of {architecture} ({error}); fetch "
                    f"{published.url} on another machine and give it with "
                    f"{argument('weights', flag='--weights FILE')}"
                ) from error
            _remove_head(network)
        else:
            path = check_readable(weights)
            options = {"init_weights": False, "transform_input": True, "aux_logits": False}
            network = models.get_model(
                architecture, **(options if architecture in _RESCALING else {})
            )
            _load(network, _remove_head(network), path, architecture)
            with path.open("rb") as file:
                digest = hashlib.file_digest(file, "sha256").hexdigest()
            record["weights"] = str(path.absolute())
            # A published file has the start of its hash in its name, and needs no other mark.
            if not digest.startswith(Path(published.url).stem.rpartition("-")[2]):
                record["weights_sha256"] = digest[:16]
    return record, published.transforms(), network


def _remove_head(network: nn.Module) -> str:
    """Take out the layer that scores the classes, and return its name."""
    linear = [name for name, module in network.named_modules() if isinstance(module, nn.Linear)]
    if not linear:  # SqueezeNet scores with a convolution, and then pools
        network.classifier = nn.AdaptiveAvgPool2d(1)
        return "classifier"
    parent, _, child = linear[-1].rpartition(".")
    setattr(network.get_submodule(parent), child, nn.Identity())
    return linear[-1]


def _load(network: nn.Module, head: str, path: Path, architecture: str) -> None:
    """Load a state dict, as saved by torchvision, a training script or DataParallel."""
    state: Any
    try:
        if path.suffix == ".safetensors":
            state = safetensors.torch.load_file(path)
        else:
            state = torch.load(path, map_location="cpu", weights_only=True)
        state = next((state[key] for key in ("state_dict", "model") if key in state), state)
        # DenseNet's published files have dots in layer names that the model no longer has.
        state = {
            re.sub(
                r"(denselayer\d+\.(?:norm|conv))\.([12])", r"\1\2", key.removeprefix("module.")
            ): value
            for key, value in state.items()
        }
    except (
        pickle.UnpicklingError,
        safetensors.SafetensorError,
        RuntimeError,
        EOFError,
        LookupError,
        TypeError,
        AttributeError,
    ) as error:
        raise ValueError(
            f"{path}: damaged, or not a plain state dict; "
            "save one with torch.save(model.state_dict(), path)"
        ) from error
    try:
        missing, extra = network.load_state_dict(state, strict=False)
    except RuntimeError as error:
        raise ValueError(f"{path}: the weights' shapes are not those of {architecture}") from error
    if wrong := missing + [key for key in extra if not key.lower().startswith((f"{head}.", "aux"))]:
        raise ValueError(f"{path}: not weights of {architecture}; they differ in {wrong[0]!r}")

"""torchvision's classifiers as encoders: all layers but the last."""

import difflib
from pathlib import Path
from typing import Any

import torch
from torch import nn

from mxl_torch._runtime.arguments import argument
from mxl_torch._runtime.storage import PathLike, check_readable
from mxl_torch.data.images.models.interface import Encoder, bounded, file_record, weights_hash
from mxl_torch.data.images.models.weights import load_weights

# The published weights of these expect their inputs rescaled, which torchvision only arranges
# when it fetches the weights itself.
_RESCALING = ("googlenet", "inception_v3")


def load(name: str, weights: PathLike | None) -> Encoder:
    """The encoder for ``resnet50`` or ``resnet50@IMAGENET1K_V1``."""
    from torchvision import models

    architecture, _, version = name.lower().partition("@")
    known = models.list_models(models)
    if architecture not in known:
        close = difflib.get_close_matches(architecture, known) or ["resnet50"]
        raise ValueError(
            f"unknown encoder {name!r}; give pixels, timm/NAME, an ONNX file, a Hugging Face "
            "model's owner/name or folder, module:name, or a torchvision model such as "
            f"{', '.join(close)}"
        )
    versions = models.get_model_weights(architecture).__members__
    if not version:
        by_file = {Path(member.url).name: key for key, member in versions.items()}
        version = by_file.get(Path(weights or "").name, "DEFAULT")
    if version.upper() not in versions:
        raise ValueError(f"{architecture} has the weights {', '.join(versions)}, not {version!r}")
    published = versions[version.upper()]
    record: dict[str, Any] = {"name": f"{architecture}@{published.name}"}

    transforms = published.transforms()

    if weights is None:
        network = _published(architecture, published)
        _remove_head(network)
    else:
        path, options = check_readable(weights), dict[str, Any]()
        if architecture in _RESCALING:
            options = {"init_weights": False, "transform_input": True, "aux_logits": False}
        elif architecture.startswith("vit_"):
            options = {"image_size": transforms.crop_size[0]}
        network = models.get_model(architecture, **options)
        load_weights(network, [_remove_head(network)], path, record["name"])
        record |= file_record(path, [path])
        # A published file has the start of its hash in its name, and needs no other mark.
        if record["weights_sha256"].startswith(Path(published.url).stem.rpartition("-")[2][:16]):
            del record["weights_sha256"]
    return Encoder(record, bounded(transforms, crops=True), network, weights_hash(network))


def _published(architecture: str, published: Any) -> nn.Module:
    from torchvision import models

    cached = Path(torch.hub.get_dir(), "checkpoints", Path(published.url).name)
    try:
        return models.get_model(architecture, weights=published)
    except Exception as error:  # a damaged pickle can raise anything
        if cached.is_file():
            raise ValueError(
                f"{cached}: these cached weights are damaged; delete the file to fetch it again"
            ) from error
        raise OSError(
            f"cannot download the weights of {architecture} ({error}); fetch {published.url} on "
            f"another machine and give it with {argument('weights', flag='--weights FILE')}"
        ) from error


def _remove_head(network: nn.Module) -> str:
    """Take out the layer that scores the classes, and return its name."""
    linear = [name for name, module in network.named_modules() if isinstance(module, nn.Linear)]
    if not linear:  # SqueezeNet scores with a convolution, and then pools
        network.classifier = nn.AdaptiveAvgPool2d(1)
        return "classifier"
    parent, _, child = linear[-1].rpartition(".")
    setattr(network.get_submodule(parent), child, nn.Identity())
    return linear[-1]

"""A Hugging Face vision model in a local folder, as an encoder."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from PIL import Image
from torch import Tensor, nn

from mxl_torch._runtime.extras import optional
from mxl_torch.data.images.models.interface import Encoder, Prepare, bounded, file_record

# The outputs that describe a whole image, best first
OUTPUTS = ("image_embeds", "pooler_output", "last_hidden_state")
_LOCAL = {"local_files_only": True, "trust_remote_code": False}


def pooled(output: Any, name: str) -> Any:
    """A row for each image. Of a hidden state, that is the class token or a feature map's mean."""
    if name != "last_hidden_state" or output.ndim == 2:
        return output
    return output[:, 0] if output.ndim == 3 else output.mean((2, 3))


class _Features(nn.Module):
    """The model's first output among ``names``."""

    def __init__(self, model: nn.Module, names: tuple[str, ...]) -> None:
        super().__init__()
        self.model, self.names = model, names

    def forward(self, images: Tensor) -> Tensor:
        # A model of images and text, such as CLIP, has a method for the images alone.
        try:
            output = getattr(self.model, "get_image_features", self.model)(pixel_values=images)
        except TypeError as error:
            raise ValueError(
                f"the model needs more than pixel_values, so give it as code of your own ({error})"
            ) from error
        if not isinstance(output, Mapping):
            return output
        if name := next((name for name in self.names if output.get(name) is not None), None):
            return pooled(output[name], name)
        raise ValueError(f"the model gives {', '.join(output)}, and none of {', '.join(OUTPUTS)}")


@contextmanager
def _loading(folder: Path, what: str) -> Iterator[Any]:
    """transformers, without its progress bars and its report on the layers that are not used."""
    transformers = optional("transformers", "transformers", f"{folder}: a Hugging Face {what}")
    logging = transformers.utils.logging
    level, bars = logging.get_verbosity(), logging.is_progress_bar_enabled()
    logging.set_verbosity_error()
    logging.disable_progress_bar()
    try:
        yield transformers
    except MemoryError:
        raise
    except Exception as error:  # each of its loaders has errors of its own
        cause = (
            "it needs code of its own, which is never run"
            if "trust_remote_code" in str(error)
            else str(error).strip().partition("\n")[0]
        )
        raise ValueError(f"{folder}: transformers cannot load the {what}: {cause}") from error
    finally:
        logging.set_verbosity(level)
        if bars:
            logging.enable_progress_bar()


def load(folder: Path) -> Encoder:
    """The model that ``save_pretrained`` wrote, with the image processor beside it."""
    if not (settings := sorted(folder.glob("*processor_config.json"))):
        raise ValueError(
            f"{folder}: has no preprocessor_config.json; "
            "save the model's image processor there too, with its save_pretrained"
        )
    with _loading(folder, "model") as transformers:
        config = transformers.AutoConfig.from_pretrained(folder, **_LOCAL)
        if hasattr(config, "mask_ratio"):  # a masked autoencoder would hide random patches
            config.mask_ratio = 0.0
        kind, options = (config.architectures or [""])[0], {"config": config, **_LOCAL}
        loader = getattr(transformers, kind if kind.endswith("WithProjection") else "AutoModel")
        model, loaded = loader.from_pretrained(
            folder, dtype=torch.float32, output_loading_info=True, **options
        )
    # A classifier is often saved without the pooling layer, which would then be random.
    missing = sorted(loaded["missing_keys"])
    if lacking := [name for name in missing if "pooler" not in name and "mask_token" not in name]:
        raise ValueError(f"{folder}: the weights lack {lacking[0]!r}")
    unpooled = any("pooler" in name for name in missing)
    names = tuple(name for name in OUTPUTS if not (unpooled and name == "pooler_output"))
    weights = [*folder.glob("*.safetensors")] or [*folder.glob("*.bin")]
    record = {"name": "folder"} | file_record(folder, [folder / "config.json", *settings, *weights])
    return Encoder(record, preprocessing(folder), _Features(model, names))


def preprocessing(folder: Path) -> Prepare:
    """What the image processor in a folder does."""
    with _loading(folder, "image processor") as transformers:
        processor = transformers.AutoImageProcessor.from_pretrained(folder, **_LOCAL)

    def prepare(image: Image.Image) -> Tensor:
        return processor(images=image, return_tensors="pt")["pixel_values"][0]

    size = getattr(processor, "size", None)
    return bounded(prepare, crops=bool(size and size.get("shortest_edge")))

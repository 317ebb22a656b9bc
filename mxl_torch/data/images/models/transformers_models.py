"""A Hugging Face vision model in a local folder, as an encoder."""

import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import torch
from PIL import Image
from torch import Tensor, nn

from mxl_torch.data.images.models.interface import (
    READS_TEXT,
    Encoder,
    Prepare,
    bounded,
    file_record,
    fixed_picture,
    weights_hash,
)

# The outputs that describe a whole image, best first
OUTPUTS = ("image_embeds", "pooler_output", "last_hidden_state")
VOCABULARIES = ("tokenizer.json", "spiece.model", "tokenizer.model", "vocab.json", "vocab.txt")
_CLASS_TOKEN = re.compile("cls_token|class_(embedding|token)")
HIDDEN_STATE, _MEAN = "hidden state", "mean of tokens"  # as a record's output
_LOCAL = {"local_files_only": True, "trust_remote_code": False}


def pooled(output: Any, name: str) -> Any:
    """A row for each image. Of a hidden state, that is the class token or a feature map's mean."""
    if name != "last_hidden_state" or output.ndim == 2:
        return output
    return output[:, 0] if output.ndim == 3 else output.mean((2, 3))


class _Features(nn.Module):
    """The model's first output among ``names``. Without a class token, it is ``by_mean``."""

    def __init__(self, model: nn.Module, names: tuple[str, ...], by_mean: bool) -> None:
        super().__init__()
        self.model, self.names, self.by_mean = model, names, by_mean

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
            return output[name].mean(1) if self.by_mean else pooled(output[name], name)
        raise ValueError(f"the model gives {', '.join(output)}, and none of {', '.join(OUTPUTS)}")


@contextmanager
def _loading(folder: Path, what: str) -> Iterator[Any]:
    """transformers, without its progress bars and its report on the layers that are not used."""
    import transformers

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


def load(folder: Path, recorded: dict[str, Any]) -> Encoder:
    """The model that ``save_pretrained`` wrote, with the image processor beside it.

    It gives the output that is ``recorded``, or without a record, the best.
    """
    if not (settings := sorted(folder.glob("*processor_config.json"))):
        raise ValueError(
            f"{folder}: has no preprocessor_config.json; "
            "save the model's image processor there too, with its save_pretrained"
        )
    model, missing = _model(folder)
    if lacking := [name for name in missing if "pooler" not in name and "mask_token" not in name]:
        raise ValueError(f"{folder}: the weights lack {lacking[0]!r}")
    weights = [*folder.glob("*.safetensors")] or [*folder.glob("*.bin")]
    record: dict[str, Any] = {"name": "folder"}
    record |= file_record(folder, [folder / "config.json", *settings, *weights])

    prepare = preprocessing(folder)
    # A classifier is often saved without the pooling layer, which would then be random.
    unpooled = any("pooler" in name for name in missing)
    if output := recorded.get("output") if recorded else _best_output(model, unpooled, prepare):
        unpooled, record["output"] = True, output
    outputs = tuple(name for name in OUTPUTS if not (unpooled and name == "pooler_output"))
    network = _Features(model, ("logits",) if _is_classifier(model) else outputs, output == _MEAN)
    reader = None
    if hasattr(model, "get_text_features"):
        reader, record[READS_TEXT] = partial(_text_tower, model, folder), True
    return Encoder(record, prepare, network, weights_hash(model, missing), reader)


def _best_output(model: Any, unpooled: bool, prepare: Prepare) -> str | None:
    """What a record calls it, unless it is the first of `OUTPUTS` that the model has."""
    if hasattr(model, "get_image_features"):
        return None
    names = [name for name, _ in model.named_parameters()]
    # This layer comes from BERT. Image models are not trained with it, or not used with it.
    has_berts = not unpooled and "pooler.dense.weight" in names
    has_token = any(map(_CLASS_TOKEN.search, names))
    if not has_token and _ends_in_tokens(model, unpooled or has_berts, prepare):
        return _MEAN
    return HIDDEN_STATE if has_berts else None


def _text_tower(model: Any, folder: Path) -> Callable[[list[str]], Tensor]:
    # Without its files, transformers would make a tokenizer that knows no word.
    if not any((folder / name).is_file() for name in VOCABULARIES):
        raise ValueError(
            f"{folder}: has no tokenizer; to search by words, save the model's tokenizer there too"
        )
    with _loading(folder, "tokenizer") as transformers:
        tokenizer = transformers.AutoTokenizer.from_pretrained(folder, **_LOCAL)
    length = min(model.config.text_config.max_position_embeddings, tokenizer.model_max_length)

    # SigLIP 2 saw only lower case, and its published tokenizer does not act on this setting.
    lowers = tokenizer.init_kwargs.get("do_lower_case") or "siglip" in model.config.model_type

    def read(texts: list[str]) -> Tensor:
        texts = [text.lower() for text in texts] if lowers else texts
        # SigLIP was trained on texts of the full length, and takes its last token for the whole.
        options = {"padding": "max_length", "max_length": length, "truncation": True}
        output = model.get_text_features(**tokenizer(texts, **options, return_tensors="pt"))
        return output["pooler_output"] if isinstance(output, Mapping) else output

    return read


def _model(folder: Path) -> tuple[Any, list[str]]:
    """The model without any head, and the names of the tensors that the folder lacks."""
    with _loading(folder, "model") as transformers:
        config = transformers.AutoConfig.from_pretrained(folder, **_LOCAL)
        if hasattr(config, "mask_ratio"):  # a masked autoencoder would hide random patches
            config.mask_ratio = 0.0
        kind, options = (config.architectures or [""])[0], {"config": config, **_LOCAL}
        # A classifier that was made of CLIP or SigLIP has lost the text side that AutoModel needs.
        one_side = kind.endswith("ForImageClassification") and hasattr(config, "text_config")
        named = one_side or kind.endswith("WithProjection")
        model, loaded = getattr(transformers, kind if named else "AutoModel").from_pretrained(
            folder, dtype=torch.float32, output_loading_info=True, **options
        )
    if _is_classifier(model):
        model.classifier = nn.Identity()
    return model, sorted(loaded["missing_keys"])


def _is_classifier(model: Any) -> bool:
    return type(model).__name__.endswith("ForImageClassification")


def _ends_in_tokens(model: Any, unpooled: bool, prepare: Prepare) -> bool:
    """Whether all that the model gives for an image is a sequence of tokens."""
    try:
        with torch.no_grad():
            output = model(pixel_values=prepare(fixed_picture())[None])
    except (TypeError, ValueError, RuntimeError):
        return False  # encoding an image will say what is wrong
    given = [name for name in OUTPUTS if isinstance(output, Mapping) and name in output]
    given = [name for name in given if not (unpooled and name == "pooler_output")]
    return given == ["last_hidden_state"] and output[given[0]].ndim == 3


def preprocessing(folder: Path) -> Prepare:
    """What the image processor in a folder does."""
    with _loading(folder, "image processor") as transformers:
        processor = transformers.AutoImageProcessor.from_pretrained(folder, **_LOCAL)

    def prepare(image: Image.Image) -> Tensor:
        return processor(images=image, return_tensors="pt")["pixel_values"][0]

    size = getattr(processor, "size", None)
    return bounded(prepare, crops=bool(size and size.get("shortest_edge")))

"""Fetching a model from Hugging Face by its id."""

import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

from mxl_torch._runtime.arguments import argument
from mxl_torch._runtime.extras import optional
from mxl_torch.data.images.models.timm_models import folder_config
from mxl_torch.data.images.models.transformers_models import VOCABULARIES

# owner/name, and perhaps a branch, a tag or a commit
ID = re.compile(r"([A-Za-z0-9][\w.-]*/\w[\w.-]*)(?:@(\w[\w./-]*))?", re.ASCII)
_SETTINGS = ["config.json", "preprocessor_config.json", "processor_config.json"]
_WEIGHTS = (
    ["model.safetensors", "model.safetensors.index.json", "model-*-of-*.safetensors"],
    ["pytorch_model.bin", "pytorch_model.bin.index.json", "pytorch_model-*-of-*.bin"],
)


def fetch(name: str, revision: str | None) -> Path:
    """The folder with the model's settings and weights. Its name is the commit."""
    hub = optional("huggingface_hub", "transformers", f"{name}: a Hugging Face model")
    optional("transformers", "transformers", f"{name}: a Hugging Face model")
    if revision and re.fullmatch("[0-9a-f]{40}", revision):
        with suppress(Exception):  # a commit that is here already needs no network
            if _is_whole(folder := _snapshot(hub, name, revision, _SETTINGS, offline=True)):
                return folder
    try:
        folder = _snapshot(hub, name, revision, _SETTINGS)
        for files in _WEIGHTS if _is_for_images(folder) else ():
            if _has_weights(_snapshot(hub, name, folder.name, files)):
                return folder
    except Exception as error:  # the hub's client has errors of its own
        cause = str(error).strip().partition("\n")[0]
        raise OSError(
            f"{name}: no such folder, and it cannot be fetched from Hugging Face ({cause}); if the "
            "name is right, download the model on another machine, and give its folder with "
            f"{argument('encoder')}"
        ) from error
    lacking = "weights" if _is_for_images(folder) else "image processor"
    raise ValueError(f"{name}: has no {lacking}, so it is no image model for transformers or timm")


def fetch_tokenizer(name: str, folder: Path) -> None:
    """Add it to what `fetch` gave. Only a search by words needs it."""
    files = [*VOCABULARIES, "merges.txt", "special_tokens_map.json", "tokenizer_config.json"]
    hub = optional("huggingface_hub", "transformers", f"{name}: a Hugging Face model")
    try:
        _snapshot(hub, name, folder.name, files)
    except Exception as error:
        if not any((folder / file).is_file() for file in VOCABULARIES):
            cause = str(error).strip().partition("\n")[0]
            raise OSError(f"{name}: its tokenizer cannot be fetched ({cause})") from error


def _snapshot(
    hub: Any, name: str, revision: str | None, files: list[str], offline: bool = False
) -> Path:
    options = {"revision": revision, "allow_patterns": files, "local_files_only": offline}
    bars = nullcontext() if sys.stderr.isatty() and files in _WEIGHTS else _without_bars(hub)
    with bars:
        return Path(hub.snapshot_download(name, **options))


@contextmanager
def _without_bars(hub: Any) -> Iterator[None]:
    shown = not hub.utils.are_progress_bars_disabled()
    hub.utils.disable_progress_bars()
    try:
        yield
    finally:
        if shown:
            hub.utils.enable_progress_bars()


def _is_for_images(folder: Path) -> bool:
    return any(folder.glob("*processor_config.json")) or bool(folder_config(folder))


def _has_weights(folder: Path) -> bool:
    return any(any(folder.glob(pattern)) for files in _WEIGHTS for pattern in files)


def _is_whole(folder: Path) -> bool:
    """Weights in several parts may have been interrupted, so only a single file counts."""
    return _is_for_images(folder) and any((folder / files[0]).is_file() for files in _WEIGHTS)

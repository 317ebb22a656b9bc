"""Fetching a model from Hugging Face by its id."""

import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

from mxl_torch._runtime.arguments import argument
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
    if revision and re.fullmatch("[0-9a-f]{40}", revision):
        with suppress(Exception):  # a commit that is here already needs no network
            if _is_whole(folder := _snapshot(name, revision, _SETTINGS, offline=True)):
                return folder
    try:
        folder = _snapshot(name, revision, _SETTINGS)
        for files in _WEIGHTS if _is_for_images(folder) else ():
            if _has_weights(_snapshot(name, folder.name, files)):
                if "text_config" in (folder / "config.json").read_text("utf-8"):
                    with suppress(OSError):  # only a search by words needs it, and that tries again
                        fetch_tokenizer(name, folder)
                return folder
    except Exception as error:  # the hub's client has errors of its own
        raise OSError(f"{name}: {_why_not(error)}") from error
    lacking = "weights" if _is_for_images(folder) else "image processor"
    raise ValueError(f"{name}: has no {lacking}, so it is no image model for transformers or timm")


def _why_not(error: BaseException) -> str:
    from huggingface_hub import errors

    for cause in (error, error.__cause__):
        if isinstance(cause, errors.GatedRepoError):
            return "is gated; accept its terms on Hugging Face, and log in with `hf auth login`"
        if isinstance(cause, errors.RepositoryNotFoundError):
            return (
                "no such folder, and no such model on Hugging Face; check its spelling, "
                "or if it is private, log in with `hf auth login`"
            )
    said, pixels = str(error).strip().partition("\n")[0], "--encoder pixels"
    return (
        f"cannot be fetched from Hugging Face ({said}); download it on another machine and give "
        f"its folder with {argument('encoder')}, or do without a network with "
        + argument("encoder", "pixels", flag=pixels)
    )


def fetch_tokenizer(name: str, folder: Path) -> None:
    """Add it to the model's folder."""
    files = [*VOCABULARIES, "merges.txt", "special_tokens_map.json", "tokenizer_config.json"]
    try:
        _snapshot(name, folder.name, files)
    except Exception as error:
        if not any((folder / file).is_file() for file in VOCABULARIES):
            cause = str(error).strip().partition("\n")[0]
            raise OSError(f"{name}: its tokenizer cannot be fetched ({cause})") from error


def _snapshot(name: str, revision: str | None, files: list[str], offline: bool = False) -> Path:
    from huggingface_hub import snapshot_download

    options: Any = {"revision": revision, "allow_patterns": files, "local_files_only": offline}
    bars = nullcontext() if sys.stderr.isatty() and files in _WEIGHTS else _without_bars()
    with bars:
        return Path(snapshot_download(name, **options))


@contextmanager
def _without_bars() -> Iterator[None]:
    from huggingface_hub import utils

    shown = not utils.are_progress_bars_disabled()
    utils.disable_progress_bars()
    try:
        yield
    finally:
        if shown:
            utils.enable_progress_bars()


def _is_for_images(folder: Path) -> bool:
    return any(folder.glob("*processor_config.json")) or bool(folder_config(folder))


def _has_weights(folder: Path) -> bool:
    return any(any(folder.glob(pattern)) for files in _WEIGHTS for pattern in files)


def _is_whole(folder: Path) -> bool:
    """Weights in several parts may have been interrupted, so only a single file counts."""
    return _is_for_images(folder) and any((folder / files[0]).is_file() for files in _WEIGHTS)

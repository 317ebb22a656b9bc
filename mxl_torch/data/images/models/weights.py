"""Finding a network's weights in a checkpoint, as training scripts and Lightning save them."""

import re
from collections import Counter, OrderedDict
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from mxl_torch._runtime.arguments import argument
from mxl_torch.data.formats.unpickling import load_safetensors, load_torch

# What DataParallel, torch.compile, FSDP and activation checkpointing put in a name
_WRAPPERS = re.compile(r"(?<![^.])(module|_orig_mod|_(fsdp|checkpoint)_wrapped_module)\.")
# DenseNet's published files have dots in layer names that the model no longer has.
_DENSE_LAYER = re.compile(r"(denselayer\d+\.(?:norm|conv))\.([12])")
# What a training script has beside its network, and does not embed with
_FOR_TRAINING = re.compile("classif|cls|logit|loss|criterion|prox|arc_?face|margin|aux|queue")
_COPY = re.compile(r"(?<![a-z])(ema|momentum|swa|avg|averaged?|optimi[sz]er)(?![a-z])")


def load_weights(network: nn.Module, heads: list[str], path: Path, architecture: str) -> None:
    """Fill the network from the file, passing over the layers ``heads`` that it has lost."""
    saved = load_safetensors(path)[0] if path.suffix == ".safetensors" else load_torch(path)
    if not (tensors := dict(_tensors(saved, ""))):
        raise ValueError(
            f"{path}: not a plain state dict; save one with torch.save(model.state_dict(), path)"
        )
    expected, children = network.state_dict(), [name for name, _ in network.named_children()]
    prefix, within = _within(tensors, list(expected), children, path)
    state: Any = OrderedDict(within)
    # MNASNet has to be told its version. Other layers convert old names only if they are not.
    state._metadata = {"": expected._metadata[""]}  # type: ignore[attr-defined]
    for name in (name for name in expected if name in state):
        if (found := state[name].shape) != (wanted := expected[name].shape) and "pos_embed" in name:
            raise ValueError(
                f"{path}: {name!r} has the shape {tuple(found)}, and {architecture} has "
                f"{tuple(wanted)}; if it was trained at another image size, give that with "
                f"{argument('image_size')}, which works with timm's models"
            )
    try:
        missing, extra = network.load_state_dict(state, strict=False)
    except RuntimeError as error:
        cause = str(error).splitlines()[:2][-1].strip()
        raise ValueError(
            f"{path}: the weights' shapes are not those of {architecture}: {cause}"
        ) from error
    parts = {name.partition(".")[0] for name in expected}
    passed = (*(f"{head}." for head in heads), "aux")
    inner = [k for k in extra if k.partition(".")[0] in parts and not k.lower().startswith(passed)]
    if wrong := missing + inner:
        raise ValueError(f"{path}: not weights of {architecture}; they differ in {wrong[0]!r}")
    if layer := _trained_head(tensors, prefix, within, extra, heads):
        raise ValueError(
            f"{path}: has the layer {layer!r} after {architecture}, and that would be left out. "
            f"To use it, give the whole network as your own module with {argument('encoder')}; "
            "otherwise save the state dict without it"
        )


def _trained_head(
    tensors: dict[str, Tensor],
    prefix: str,
    within: dict[str, Tensor],
    unused: Collection[str],
    heads: list[str],
) -> str | None:
    """A matrix of the same model that is not used, and is not just what scores the classes."""
    matrices = {name: one for name, one in within.items() if one.ndim == 2 and name in unused}
    scoring = [[name for name in matrices if name.startswith(f"{head}.")] for head in heads]
    passed = {names[0] for names in scoring if len(names) == 1}
    found = [f"{prefix}.{name}".lstrip(".") for name in matrices if name not in passed]
    found += [
        name
        for name, one in tensors.items()
        if prefix
        and one.ndim == 2
        and name.endswith("weight")
        and not name.startswith(f"{prefix}.")
        # A copy of the network has its names, and has been chosen against.
        if not any(name.endswith(f".{own}") for own in within)
    ]
    spare = (_FOR_TRAINING, _COPY)
    return next((name for name in found if not any(p.search(name.lower()) for p in spare)), None)


def _tensors(value: Any, name: str) -> Iterator[tuple[str, Tensor]]:
    """Each tensor within dicts, under its keys joined by dots."""
    if isinstance(value, Tensor) and name:
        yield _DENSE_LAYER.sub(r"\1\2", _WRAPPERS.sub("", name[1:])), value
    elif isinstance(value, dict):
        for key, inner in value.items():
            yield from _tensors(inner, f"{name}.{key}")


def _within(
    tensors: dict[str, Tensor], names: list[str], children: list[str], path: Path
) -> tuple[str, dict[str, Tensor]]:
    """The prefix that has most of the network's ``names`` after it, and the tensors below it."""
    # nn.Sequential(*model.children()) numbers the children.
    numbers = {str(number): child for number, child in enumerate(children)}
    wanted, found = set(names), dict[tuple[str, bool], dict[str, Tensor]]()
    for key, tensor in tensors.items():
        parts = key.split(".")
        for place, part in enumerate(parts):
            prefix = ".".join(parts[:place])
            found.setdefault((prefix, False), {})[".".join(parts[place:])] = tensor
            if part in numbers:
                renamed = ".".join([numbers[part], *parts[place + 1 :]])
                found.setdefault((prefix, True), {})[renamed] = tensor
    counts = Counter({place: len(wanted & state.keys()) for place, state in found.items()})
    best = [place for place, count in counts.items() if count == max(counts.values())]
    for usual in ("", "state_dict", "model"):
        best = [place for place in best if place == (usual, False)] or best
    best = [place for place in best if not _COPY.search(place[0].lower())] or best
    first = found[best[0]]
    for other in best[1:] if 2 * counts[best[0]] > len(wanted) else ():
        shared = wanted & first.keys() & found[other].keys()
        if not all(torch.equal(first[name], found[other][name]) for name in shared):
            raise ValueError(
                f"{path}: has such a network under both {best[0][0]!r} and {other[0]!r}; "
                "save the state dict of the one to use"
            )
    return best[0][0], first

"""Running a network on batches of images, and leaving it exactly as it was."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from mxl_torch._inputs.arrays import Array, to_numpy


def modules_of(network: Any, depth: int = 3) -> list[nn.Module]:
    """The modules that a callable can be seen to use: itself, its owner, or what it refers to."""
    if isinstance(network, nn.Module):
        return [network]
    if not depth or inspect.ismodule(network) or inspect.isclass(network):
        return []
    if inspect.ismethod(network):
        inner = [network.__self__, network.__func__]
    elif isinstance(network, partial):
        inner = [network.func, *network.args, *network.keywords.values()]
    elif inspect.isfunction(network):
        inner = [*(network.__defaults__ or ())]
        with suppress(ValueError):  # a variable that is not yet set
            names = inspect.getclosurevars(network)
            inner += [*names.nonlocals.values(), *names.globals.values()]
    elif isinstance(network, list | tuple | dict):
        inner = list(network.values() if isinstance(network, dict) else network)[:100]
    else:
        inner = list(getattr(network, "__dict__", {}).values())
    return [module for value in inner for module in modules_of(value, depth - 1)]


@contextmanager
def evaluating(network: Callable[[Tensor], Any], device: torch.device) -> Iterator["Runner"]:
    """Put the network's modules in evaluation mode, and afterwards back as they were."""
    roots = [root for root in modules_of(network) if hasattr(root, "training")]  # unless frozen
    modes = {module: module.training for root in roots for module in root.modules()}
    owner = network if isinstance(network, nn.Module) else getattr(network, "__self__", None)
    # A function places its own modules and images.
    moved = owner if isinstance(owner, nn.Module) else nn.Identity()
    home = next((parameter.device for parameter in moved.parameters()), device)
    if owner is not network and device.type == "cpu":
        device = home
    try:
        if home != device:
            moved.to(device)
        for root in roots:
            with suppress(NotImplementedError):  # an exported program has no modes
                root.eval()
        with torch.no_grad():
            yield Runner(network, device, roots)
    finally:
        if home != device:
            moved.to(home)
        for root in (root for root in roots if modes[root]):
            with suppress(NotImplementedError):
                root.train()  # which also empties the caches that some layers keep for evaluation
        for module, training in modes.items():
            module.training = training


class Runner:
    """Gives a network images in single precision, or if it refuses those, in its weights' own."""

    def __init__(
        self, network: Callable[[Tensor], Any], device: torch.device, roots: list[nn.Module]
    ) -> None:
        self._network, self._device = network, device
        kinds = [p.dtype for root in roots for p in root.parameters() if p.is_floating_point()]
        self._dtypes = [None, *[kind for kind in kinds if kind != torch.float32][:1]]

    def __call__(self, images: list[Tensor]) -> Array:
        """A single-precision row for each prepared image."""
        if len(shapes := {tuple(image.shape) for image in images}) > 1:
            raise ValueError(
                "the encoder's preprocessing must give all images one shape, "
                f"but it gave {' and '.join(map(str, sorted(shapes)[:2]))}"
            )
        output = self._output(torch.stack(images).to(self._device))
        if not isinstance(output, Tensor | np.ndarray) or output.shape[:1] != (len(images),):
            found = (
                f"shape {tuple(output.shape)}"
                if hasattr(output, "shape")
                else type(output).__name__
            )
            hint = ""
            if isinstance(output, Mapping):
                hint = "; for a Hugging Face model, give its folder"
            raise ValueError(
                f"the encoder must give a row for each image, but for {len(images)} it gave {found}"
                + hint
            )
        return to_numpy(output).reshape(len(images), -1).astype(np.float32)

    def _output(self, batch: Tensor) -> Any:
        while True:
            try:
                return self._network(batch.to(self._dtypes[0] or batch.dtype))
            except RuntimeError as error:
                if len(self._dtypes) == 1:
                    raise ValueError(
                        f"the encoder failed on images of shape {tuple(batch.shape)}: {error}"
                    ) from error
                del self._dtypes[0]

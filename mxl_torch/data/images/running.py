"""Running a network on batches of images, and leaving it exactly as it was."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from mxl_torch._inputs.arrays import Array, to_numpy
from mxl_torch.data.images.inspecting import modules_of
from mxl_torch.data.images.models.interface import Encoder

# A small batch's layers stay in the processor's cache, and need no fresh memory.
_BATCH, _SMALL_BATCH = 32, 2
KEY = "precision"  # a record has it only if it is not the first of these
USUAL, HALF, INT8 = "float32", "bfloat16", "int8"


@contextmanager
def evaluating(encoder: Encoder, device: torch.device) -> Iterator["Runner"]:
    """Put the network's modules in evaluation mode, and afterwards back as they were."""
    network = encoder.network
    roots = [root for root in modules_of(network) if hasattr(root, "training")]  # unless frozen
    modes = {module: module.training for root in roots for module in root.modules()}
    owner = network if isinstance(network, nn.Module) else getattr(network, "__self__", None)
    # A function places its own modules and images.
    moved = owner if isinstance(owner, nn.Module) else nn.Identity()
    home = next((held.device for held in chain(moved.parameters(), moved.buffers())), device)
    if owner is not network and device.type == "cpu":
        device = home
    try:
        if home != device:
            moved.to(device)
        for root in roots if any(modes.values()) else ():
            with suppress(NotImplementedError):  # an exported program has no modes
                root.eval()
        run = Runner(encoder, device, roots)
        with torch.no_grad(), run.block.listening() if run.block else nullcontext():
            yield run
    finally:
        if home != device:
            moved.to(home)
        for root in (root for root in roots if modes[root]):
            with suppress(NotImplementedError):
                root.train()  # which also empties the caches that some layers keep for evaluation
        for module, training in modes.items():
            if module.training != training:
                module.training = training


class Runner:
    """Gives a network images in single precision, or if it refuses those, in its weights' own.

    A library's torch model on the CPU ``is_shared``: threads can run it at once, each on a small
    ``batch``. Nothing is known of other code, which gets large batches in turn.

    In 8 bits, the last ``block`` runs apart and unrounded, as it does once it is tuned.
    """

    def __init__(self, encoder: Encoder, device: torch.device, roots: list[nn.Module]) -> None:
        self._network, self._device = encoder.network, device
        self._halved = encoder.record.get(KEY) == HALF
        known = isinstance(self._network, nn.Module) and not encoder.record.get("custom")
        self.is_shared = known and device.type == "cpu"
        self.batch = _SMALL_BATCH * (1 + (KEY in encoder.record)) if self.is_shared else _BATCH
        is_rounded = self.is_shared and encoder.record.get(KEY) == INT8
        self._rounding = encoder.eight_bits if is_rounded else nullcontext()
        self.block = encoder.last_block if is_rounded else None
        kinds = [p.dtype for root in roots for p in root.parameters() if p.is_floating_point()]
        # The ways to give a batch, in the order to try them. Convolutions prefer channels last.
        self._ways: list[dict[str, Any]] = [
            *[{"memory_format": torch.channels_last}] * self.is_shared,
            {},
            *[{"dtype": kind} for kind in kinds if kind != torch.float32][:1],
        ]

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

    def _rounded(self, batch: Tensor) -> Any:
        with self._rounding:
            return self._network(batch)

    def _output(self, batch: Tensor) -> Any:
        halving = torch.autocast(self._device.type, torch.bfloat16) if self._halved else None
        network = partial(self.block.through, self._rounded) if self.block else self._rounded
        for place, way in enumerate(ways := self._ways):
            try:
                with torch.no_grad(), halving or nullcontext():
                    output = network(batch.to(**way))
            except RuntimeError as error:
                failure = error
            else:
                self._ways = ways[place:]
                return output
        raise ValueError(
            f"the encoder failed on images of shape {tuple(batch.shape)}: {failure}"
        ) from failure

"""Linear layers through oneDNN, with weights that are laid out once for its kernels.

In single precision torch calls MKL, which leaves AVX-512 unused on AMD's processors. In bfloat16 it
rounds the weights and lays them out again for every batch.
"""

from collections.abc import Callable
from contextlib import suppress
from threading import Lock
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.overrides import TorchFunctionMode

# The packed weights are copies. The layers that do not fit in this run as usual.
_MOST_BYTES = 2**30


def is_worthwhile() -> bool:
    """With AVX2 alone, it gains nothing."""
    if torch.backends.cpu.get_cpu_capability() != "AVX512" or not torch.backends.mkldnn.enabled:
        return False
    # The operations are meant for torch's own compiler, so another release may lack them.
    with suppress(AttributeError, RuntimeError), torch.no_grad(), Packing():
        return functional.linear(eye := torch.eye(2), nn.Parameter(eye)).equal(eye)
    return False


class Packing(TorchFunctionMode):
    """A context for a network on the CPU whose weights stay as they are. Threads can share it."""

    def __init__(self) -> None:
        super().__init__()
        self._packed: dict[tuple[Tensor, torch.dtype], Tensor] = {}
        self._room, self._turn = _MOST_BYTES, Lock()

    def __torch_function__(
        self, function: Callable[..., Any], _: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if function is functional.linear:
            function = self._linear
        elif function is functional.multi_head_attention_forward:
            # Under autocast, transposed tokens make torch copy the weights for each token.
            args = (*(tokens.contiguous() for tokens in args[:3]), *args[3:])
        return function(*args, **kwargs or {})

    def _linear(self, input: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
        kind = torch.get_autocast_dtype("cpu") if torch.is_autocast_enabled("cpu") else input.dtype
        if (packed := self._packed_as(weight, kind)) is None:
            return functional.linear(input, weight, bias)
        rows = input.reshape(-1, input.shape[-1]).to(kind).contiguous()
        bias = None if bias is None else bias.to(kind).contiguous()
        output = torch.ops.mkldnn._linear_pointwise(rows, packed, bias, "none", [], "")
        return output.reshape(*input.shape[:-1], len(weight))

    def _packed_as(self, weight: Tensor, kind: torch.dtype) -> Tensor | None:
        # Any other tensor may be made anew, or overwritten, for each batch.
        if type(weight) is not nn.Parameter or weight.ndim != 2 or weight.dtype != torch.float32:
            return None
        with self._turn:
            size = weight.numel() * kind.itemsize
            if (weight, kind) not in self._packed and size <= self._room:
                self._room -= size
                copy = weight.to(kind).contiguous()
                self._packed[weight, kind] = torch.ops.mkldnn._reorder_linear_weight(copy, None)
            return self._packed.get((weight, kind))

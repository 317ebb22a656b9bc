"""A network's large linear layers in 8-bit integers, through onnxruntime's kernels.

Each token is rounded on a scale of its own, so a signature does not depend on the rest of a batch.
The first block stays exact. It tells flat patches apart by small differences, so on drawings its
rounding would cost seven times as much as that of all the others.
"""

import threading
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.overrides import TorchFunctionMode

_PRODUCT = """
<ir_version: 9, opset_import: ["" : 17, "com.microsoft" : 1]>
product (float[m, k] rows, float[m] steps, uint8[m] zeros, int8[k, n] weights, float[n] scales)
    => (float[m, n] products) <float one = {1}, uint8 middle = {128}>
{
    rounded = QuantizeLinear <axis = 0> (rows, steps, zeros)
    products = com.microsoft.MatMulIntegerToFloat (rounded, weights, one, scales, middle)
}
"""
_LEVELS = 63  # of a weight on each side of 0; with more, AVX2's sums of two products overflow
_NARROWEST = 128  # a smaller layer gains nothing


class _Rounded(NamedTuple):
    """``(k, n)`` whole weights, each output's scale, and the sum of its weights."""

    weights: Tensor
    scales: Tensor
    sums: Tensor


def suits(network: Any) -> bool:
    """Whether most of its weights are in large linear layers, as a transformer's are."""
    weights = list(network.parameters()) if isinstance(network, nn.Module) else []
    return 2 * sum(map(Tensor.numel, filter(_is_large, weights))) > sum(map(Tensor.numel, weights))


def _is_large(weight: Tensor) -> bool:
    # Any other tensor than a parameter may be made anew for each batch.
    return type(weight) is nn.Parameter and weight.ndim == 2 and min(weight.shape) >= _NARROWEST


class EightBits(TorchFunctionMode):
    """A context for a network on the CPU whose weights stay as they are. Threads can share it."""

    def __init__(self) -> None:
        super().__init__()
        self._rounded, self._own = cache(_rounded), threading.local()
        self._first: set[Tensor] = set()  # the first block's weights, which a narrowing layer ends
        self._knows_first = False

    def __torch_function__(
        self, function: Callable[..., Any], _: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        return (self._linear if function is functional.linear else function)(*args, **kwargs or {})

    def _linear(self, input: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
        if _is_large(weight) and not self._knows_first:
            self._first.add(weight)
            if weight.shape[0] < weight.shape[1]:
                self._knows_first = True
        if not _is_large(weight) or weight in self._first:
            return functional.linear(input, weight, bias)
        rows, (weights, scales, sums) = input.reshape(-1, input.shape[-1]), self._rounded(weight)
        lowest, highest = rows.amin(1).clamp_max_(0), rows.amax(1).clamp_min_(0)
        steps = ((highest - lowest) / 255).clamp_min_(1e-30)
        zeros = (-lowest / steps).round_()
        given = {"rows": rows, "steps": steps, "zeros": zeros.byte()}
        given |= {"weights": weights, "scales": scales}
        [found] = self._session().run(None, {name: one.numpy() for name, one in given.items()})
        # The kernel takes one zero for all rows, so each row's own is made up for here.
        products = torch.from_numpy(found).addr_(128 - zeros, sums).mul_(steps[:, None])
        return (products if bias is None else products.add_(bias)).view(*input.shape[:-1], -1)

    def _session(self) -> Any:
        """This thread's own, with as many cores as torch gives it."""
        if not hasattr(self._own, "session"):
            import onnx.parser
            import onnxruntime

            options = onnxruntime.SessionOptions()
            options.intra_op_num_threads = torch.get_num_threads()
            options.add_session_config_entry("session.intra_op.allow_spinning", "0")
            model = onnx.parser.parse_model(_PRODUCT).SerializeToString()
            self._own.session = onnxruntime.InferenceSession(
                model, options, providers=["CPUExecutionProvider"]
            )
        return self._own.session


def _rounded(weight: Tensor) -> _Rounded:
    scales = (weight.detach().abs().amax(1) / _LEVELS).clamp_min(1e-30)
    whole = (weight.detach() / scales[:, None]).round_()
    return _Rounded(whole.to(torch.int8).T.contiguous(), scales, whole.sum(1) * scales)

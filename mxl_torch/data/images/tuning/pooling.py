"""Running an attention block for its first token alone, which is all that most signatures need.

The block's own code is given just that token, and only its attention is replaced. With one query
``q``, the scores are ``(K^T q) . x`` for each token ``x``, and the result is ``V`` times the
tokens' weighted mean. No product then costs tokens times width squared.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional
from torch.overrides import TorchFunctionMode

# The places of the keys' and the values' weights, in the order in which a library applies the three
LAYOUTS = ((1, 2), (0, 1))


class Pooling(TorchFunctionMode):
    """A context in which one attention attends to ``(B, n, width)`` tokens.

    It notes the normalisation and the linear maps that come before, to apply them itself. A block
    that does more to its keys gives another result, so this has to be checked for each network.
    """

    def __init__(self, tokens: Tensor, layout: tuple[int, int]) -> None:
        super().__init__()
        self._tokens, self._layout = tokens, layout
        self._norm: dict[str, Any] = {}
        self._maps: list[tuple[Tensor, Tensor | None]] = []

    def __torch_function__(
        self, function: Callable[..., Any], _: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if function is functional.scaled_dot_product_attention:
            return self._attended(args[0][:, :, 0], kwargs.get("scale"))[:, :, None]
        if function is functional.multi_head_attention_forward:
            query, _, _, _, heads, weight, bias, *_, out_weight, out_bias = args
            self._note(weight, bias)
            queries = functional.linear(query[0], *self._maps[0]).unflatten(1, (heads, -1))
            pooled = self._attended(queries, None).flatten(1)
            return functional.linear(pooled, out_weight, out_bias)[None], None
        if function is functional.linear:
            self._note(*args[1:], **kwargs)
        elif function is functional.layer_norm and not self._norm:
            self._norm = kwargs
        return function(*args, **kwargs)

    @property
    def steering(self) -> list[Tensor]:
        """The weights of the queries and the keys, which decide where the block looks."""
        return [weight for place, (weight, _) in enumerate(self._maps) if place != self._layout[1]]

    def _note(self, weight: Tensor, bias: Tensor | None = None) -> None:
        """One matrix may hold several of the three maps."""
        if len(self._maps) < 3:
            weights = weight.split(self._tokens.shape[2])
            biases = [None] * len(weights) if bias is None else bias.split(self._tokens.shape[2])
            self._maps += zip(weights, biases, strict=True)

    def _attended(self, queries: Tensor, scale: float | None) -> Tensor:
        """``(B, heads, size)`` results for queries of that shape."""
        (keys, _), (values, bias) = (self._maps[place] for place in self._layout)
        tokens, shape = self._tokens, queries.shape[1:]
        gain, shift = self._norm.get("weight"), self._norm.get("bias")
        if self._norm:  # its weights act on the query and the mean, so the tokens need no gradient
            tokens = functional.layer_norm(tokens, tokens.shape[2:], eps=self._norm["eps"])
        probes = torch.einsum("bhs,hsw->bhw", queries, keys.unflatten(0, shape))
        probes = probes * (scale or shape[1] ** -0.5) * (1 if gain is None else gain)
        means = (probes @ tokens.mT).softmax(2) @ tokens
        means = means * (1 if gain is None else gain) + (0 if shift is None else shift)
        pooled = torch.einsum("bhw,hsw->bhs", means, values.unflatten(0, shape))
        return pooled if bias is None else pooled + bias.view(shape)

"""What a rule is given for one step of a stack of like parameters, and what all do with it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from mxl_torch.optim.boundary import parameter_from_score
from mxl_torch.psd.blocks import spread
from mxl_torch.psd.spectral import spectral_norm

State = dict[str, Any]
# The default ``lr``. The rules that find their own step multiply it by ``lr`` over this.
USUAL_LR = 2.0


def stack(tensors: Sequence[Tensor]) -> Tensor:
    """``torch.stack``, without a copy for a single tensor."""
    return tensors[0].unsqueeze(0) if len(tensors) == 1 else torch.stack(list(tensors))


@dataclass
class Turn:
    """Stacked tensors have a first dimension with an entry for each parameter.

    Attributes:
        states: Each parameter's state before the step.
        group: Their options.
        dtype: The parameters' own.
        ascent: The paper's ``V``, the Hermitian direction in which the objective improves.
        direction: That, or with momentum its moving average.
        fresh: Stacked entries that replace the states' own, after an edit of the parameters.
    """

    states: Sequence[State]
    group: dict[str, Any]
    dtype: torch.dtype
    ascent: Tensor
    direction: Tensor
    fresh: dict[str, Tensor]

    def __getitem__(self, key: str) -> Tensor:
        """An entry of the states, stacked."""
        if key in self.fresh:
            return self.fresh[key]
        return stack([state[key] for state in self.states]).to(self.ascent.device)

    def number(self, like: Tensor) -> int | Tensor:
        """This step's number, from 1: one for all, or a tensor that broadcasts over ``like``."""
        counts = [state["step"] + 1 for state in self.states]
        if len(set(counts)) == 1:
            return counts[0]
        return like.new_tensor(counts).view(-1, *[1] * (like.ndim - 1))

    def spread(self, per_bound: Tensor) -> Tensor:
        return spread(per_bound, self.group["block_dims"])

    def norm(self, matrices: Tensor) -> Tensor:
        """For each bound, the largest spectral norm among its blocks."""
        norms, block_dims = spectral_norm(matrices), self.group["block_dims"]
        return norms.flatten(-block_dims).amax(-1) if block_dims else norms

    def moved(self, score: Tensor, size: Tensor) -> Tensor:
        """``score + size * direction`` in the score's precision, with a single allocation."""
        result = self.direction.to(score.dtype, copy=True)
        return torch.addcmul(score, result, self.spread(size), out=result)

    def mapped(self, score: Tensor, dtype: torch.dtype, max_trace: float) -> Tensor:
        """The mirror map."""
        block_dims, exact = self.group["block_dims"], self.group["exact_trace"]
        return parameter_from_score(score, dtype, max_trace, block_dims, exact)

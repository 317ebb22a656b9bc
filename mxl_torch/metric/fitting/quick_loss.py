"""The precision loss as `fit` trains on it: the same value, and a first derivative in closed form.

Autograd would hold every triplet and go over them several more times, through denormal numbers,
which some processors handle very slowly.
"""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from mxl_torch.metric.contrasts import Contrasts

# A negative this far behind a positive would count for under 1e-13, and counts for nothing.
_OUT_OF_REACH = 30.0


class _Imprecision(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, positive: Tensor, negative: Tensor, batch: Contrasts) -> Tensor:
        far = negative.masked_fill(~batch.is_negative, torch.inf)
        room = batch.relevant.clamp_min(1).to(far.dtype) / 3
        shares = batch.is_positive.to(far.dtype) / batch.is_positive.sum().clamp_min(1)
        total, pulls, pushes = far.new_zeros(()), torch.zeros_like(positive), torch.zeros_like(far)
        chances = torch.empty_like(far)
        for column, (near, share) in enumerate(zip(positive.T, shares.T, strict=True)):
            torch.sub(near[:, None], far, out=chances)
            ahead = torch.threshold_(chances, -_OUT_OF_REACH, -torch.inf).sigmoid_().sum(1)
            total += (share * ahead / (ahead + room)).sum()
            weights = share * room / (ahead + room).square()
            slopes = chances.addcmul_(chances, chances, value=-1)
            pulls[:, column] = weights * slopes.sum(1)
            pushes.addcmul_(slopes, weights[:, None], value=-1)
        context.save_for_backward(pulls, pushes)
        return total

    @staticmethod
    @once_differentiable
    def backward(context: Any, scale: Tensor) -> tuple[Tensor, Tensor, None]:
        pulls, pushes = context.saved_tensors
        return scale * pulls, scale * pushes, None


def quick_imprecision(batch: Contrasts) -> Tensor:
    """`contrasts.imprecision`, one positive of each anchor at a time."""
    loss: Tensor = _Imprecision.apply(batch.positive, batch.negative, batch)
    return loss

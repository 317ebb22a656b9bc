"""Losses on the distances from anchors to their similar and their dissimilar items."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import relu, softplus

Penalty = Callable[[Tensor], Tensor]
PENALTIES: dict[str, Penalty] = {
    "hinge": relu,
    "squared_hinge": lambda excess: relu(excess).square(),
    "logistic": softplus,
}
REDUCTIONS = ("violating", "mean", "sum")


@dataclass(frozen=True)
class Contrasts:
    """For each of A anchors, ``(A, P)`` distances that should lie below ``(A, N)`` others.

    The masks mark the real entries. ``relevant`` is ``(A,)``: how many similar items an anchor
    has, of which ``positive`` may hold only some.
    """

    positive: Tensor
    is_positive: Tensor
    negative: Tensor
    is_negative: Tensor
    relevant: Tensor

    @classmethod
    def from_matches(
        cls, distances: Tensor, matches: Tensor, most: int | None = None
    ) -> "Contrasts":
        """Each row against the next ``most`` rows that match it, and all that do not.

        ``matches`` is ``(B, B)``, and true on its diagonal.
        """
        so_far = matches.cumsum(1, dtype=torch.int32)
        size = so_far[:, -1:]
        width = int(size.max()) - 1 if len(matches) else 0
        ahead = torch.arange(min(width, most or width), dtype=torch.int32, device=matches.device)
        columns = torch.searchsorted(so_far, (so_far.diagonal()[:, None] + ahead) % size + 1)
        relevant = size.flatten().long() - 1
        return cls(distances.gather(1, columns), ahead + 1 < size, distances, ~matches, relevant)

    @classmethod
    def from_pairs(cls, positive: Tensor, negative: Tensor) -> "Contrasts":
        """``(A,)`` distances of similar pairs, each against its row of ``(A, N)`` others."""
        every = torch.ones_like(negative, dtype=torch.bool)
        return cls(positive[:, None], every[:, :1], negative, every, torch.ones_like(positive))

    def excess(self) -> Tensor:
        """``(A, P, N)`` positive minus negative distances; minus infinity for a padded negative."""
        far = self.negative.masked_fill(~self.is_negative, torch.inf)
        return self.positive[:, :, None] - far[:, None, :]

    def mean_over_positives(self, values: Tensor) -> Tensor:
        return (values * self.is_positive).sum() / self.is_positive.sum().clamp_min(1)


def penalty_loss(batch: Contrasts, penalty: Penalty, margin: float, reduction: str) -> Tensor:
    """The penalty of ``positive - negative + margin`` over all triplets."""
    valid = (batch.is_positive.sum(1) * batch.is_negative.sum(1)).sum()
    if penalty is relu and batch.negative.shape[1] > 1:
        total, violating = _hinge_sum(batch, margin)
    else:
        real = batch.is_positive[:, :, None] & batch.is_negative[:, None, :]
        values = penalty(batch.excess()[real] + margin)
        total, violating = values.sum(), (values > 0).sum()
    if reduction == "sum":
        return total
    return total / (violating if reduction == "violating" else valid).clamp_min(1)


def _hinge_sum(batch: Contrasts, margin: float) -> tuple[Tensor, Tensor]:
    """The hinge's sum and the count of violating triplets, in O(A N log P) time and O(A N) memory.

    The sum is linear in the distances, each weighted by the number of violating triplets that it
    is part of. Locating each negative among the anchor's sorted positives gives those numbers.
    """
    reach = batch.positive + margin
    with torch.no_grad():
        ranked, order = reach.masked_fill(~batch.is_positive, -torch.inf).sort(1)
        width = ranked.shape[1]
        cleared = torch.searchsorted(ranked, batch.negative.contiguous(), right=True)
        cleared.masked_fill_(~batch.is_negative, width)
        between = cleared.new_zeros(len(ranked), width + 1)
        between.scatter_add_(1, cleared, cleared.new_ones(()).expand_as(cleared))
        per_positive = between[:, :width].cumsum(1)
        per_negative = width - cleared.to(reach.dtype)
    total = (reach.gather(1, order) * per_positive).sum(1) - (batch.negative * per_negative).sum(1)
    return total.sum(), per_positive.sum()


def log_rank(batch: Contrasts) -> Tensor:
    """``log(1 + sum over negatives of softplus(positive - negative))``."""
    return batch.mean_over_positives(softplus(batch.excess()).sum(2).log1p())


def imprecision(batch: Contrasts) -> Tensor:
    """A smooth version of one minus MAP@R.

    A positive counts for ``1 / (1 + 3 w / R)``, where ``w`` is a soft count of the negatives ahead
    of it. Unlike a hinge it gives up on hopeless positives, as MAP@R does.
    """
    ahead = batch.excess().sigmoid_().sum(2)
    return batch.mean_over_positives(ahead / (ahead + batch.relevant[:, None].clamp_min(1) / 3))


def miss_chance(batch: Contrasts) -> Tensor:
    """The chance that a neighbour drawn with weight ``exp(-distance)`` is a negative."""
    usable = batch.is_positive.any(1) & batch.is_negative.any(1)
    near = _log_mass(batch.positive, batch.is_positive)
    far = _log_mass(batch.negative, batch.is_negative)
    return ((far - near).sigmoid() * usable).sum() / usable.sum().clamp_min(1)


def _log_mass(distances: Tensor, mask: Tensor) -> Tensor:
    """``log sum exp(-distance)`` over the real entries; finite even where there are none."""
    distances = distances.masked_fill(~mask, torch.finfo(distances.dtype).max / 4)
    if distances.shape[1] == 0:
        return distances.sum(1)
    least = distances.detach().amin(1, keepdim=True)
    # The clamp drops weights that change nothing and would be slow denormal numbers.
    return (least - distances).clamp_min(-30).exp().sum(1).log() - least[:, 0]

"""Whitening the differences between similar rows, after which one step size serves any data."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from mxl_torch._inputs.arrays import Array, pieces
from mxl_torch._runtime.threads import Once
from mxl_torch.metric.fitting.settings import Whitening
from mxl_torch.psd.spectral import eigh


@dataclass(frozen=True)
class Basis:
    """``(width, k)`` directions to learn in, and each one's share of variance between groups."""

    directions: Tensor
    separation: Tensor

    def stand_in(self) -> Tensor:
        """A mapping like the one that training would find: it favours what separates groups."""
        return self.directions * (self.separation + 0.03).sqrt()


class Scatter:
    """The covariance of points in all, and within groups of similar points."""

    def __init__(self, points: Tensor, groups: Array) -> None:
        self.total, self.within = self._covariances(points, *numbered(groups))
        self._once = Once()

    def _covariances(self, points: Tensor, codes: Tensor, sizes: Tensor) -> tuple[Tensor, Tensor]:
        points = points - points.mean(0)
        means = points.new_zeros(len(sizes), points.shape[1]).index_add_(0, codes, points)
        means /= sizes[:, None]
        within = gram(points.sub_(means[codes]))
        total = gram(means * sizes[:, None].sqrt()).add_(within)
        return total / len(points), within / max(1, len(points) - len(sizes))

    def basis(self, whitening: Whitening) -> Basis:
        """Whiten the shrunk within-group covariance, and keep the widest directions.

        Those are the discriminant directions first and, through the shrinkage, the principal ones
        next. They are scaled to a mean variance of 1.
        """
        return self._once(whitening, lambda: self._basis(whitening))

    def _basis(self, whitening: Whitening) -> Basis:
        directions, spread, within = self._widest(whitening.shrinkage, whitening.subspace)
        return Basis(directions / spread.mean().sqrt(), (1 - within / spread).clamp(0, 1))

    def _widest(self, shrinkage: float, count: int) -> tuple[Tensor, Tensor, Tensor]:
        """The whitened directions, and the variance along each in all and within groups."""
        values, vectors, total = self._once(None, self._within_axes)
        floor = 1e-6 * float(total.trace()) / len(total) or 1.0
        weights = ((1 - shrinkage) * values + shrinkage * values.mean() + floor).rsqrt()
        # The forms keep different numbers of directions, and share one decomposition.
        kept, whitened = max(count, 512), weights[:, None] * total * weights
        found = self._once((shrinkage, kept), lambda: leading(whitened, kept))
        spread, axes = (part[..., -count:] for part in found)
        axes = weights[:, None] * axes
        return vectors @ axes, spread, values @ axes.square()

    def _within_axes(self) -> tuple[Tensor, Tensor, Tensor]:
        values, vectors = eigh(self.within)
        return values.clamp_min(0), vectors, vectors.T @ self.total @ vectors


def leading(covariance: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Up to ``count`` of the largest variances that stand out from rounding, and their axes."""
    spread, axes = eigh(covariance)
    kept = max(1, min(count, int((spread > 1e-6 * spread[-1]).sum())))
    return spread[-kept:].clamp_min(1e-12), axes[:, -kept:].clone()


def gram(rows: Tensor) -> Tensor:
    """``rows.T @ rows``. Only the strips on and above the diagonal are computed."""
    width = rows.shape[1]
    result = rows.new_empty(width, width)
    for strip in pieces(width, 1, 256):
        result[strip, strip.start :] = rows[:, strip].T @ rows[:, strip.start :]
        result[strip.stop :, strip] = result[strip, strip.stop :].T
    return result


def numbered(groups: Array) -> tuple[Tensor, Tensor]:
    """Each row's group as a number from 0, and each group's size."""
    _, codes, sizes = np.unique(groups, return_inverse=True, return_counts=True)
    return torch.from_numpy(codes), torch.from_numpy(sizes)

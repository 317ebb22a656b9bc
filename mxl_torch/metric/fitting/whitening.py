"""Whitening the differences between similar rows, after which one step size serves any data."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.linalg import solve_triangular

from mxl_torch._inputs.arrays import Array, Rows
from mxl_torch._maps.geometry import gram, tamed
from mxl_torch._maps.projection import Projection
from mxl_torch._maps.stages import Unit
from mxl_torch._runtime.threads import on_cores
from mxl_torch.metric.fitting.frame import MAX_WIDTH, Frame, sample_limit, sampled
from mxl_torch.metric.fitting.settings import Settings
from mxl_torch.metric.fitting.waves import random_waves
from mxl_torch.metric.supervision.interface import Supervision
from mxl_torch.psd.spectral import eigh

# For each ``kernel_input``, the shrinkage of the directions along which the kernel compares rows
_KERNEL_SHRINKAGES = {"plain": 1.0, "whitened": 0.5, "discriminant": 0.1}
_FOR_WAVES = 2000  # rows, which fix the waves' length and their means


@dataclass(frozen=True)
class Space:
    """The coordinates that a matrix is learned in.

    Attributes:
        frame: From signatures to points of some ``width``.
        total: ``(width, width)``, the covariance of those points.
        directions: ``(width, k)``, from the points to the matrix's coordinates.
    """

    frame: Frame
    total: Tensor
    directions: Tensor


@dataclass(frozen=True)
class Scatter:
    """The covariance of a frame's points in all, and within sets of similar rows."""

    frame: Frame
    total: Tensor
    within: Tensor

    @classmethod
    def of(cls, signatures: Rows, supervision: Supervision, settings: Settings) -> "Scatter":
        """For completed settings."""
        if settings.form == "kernel":
            frame = _lifted(signatures, supervision, settings)
        else:
            frame = Frame.of(signatures, supervision.rows, settings)
        rows, sets = supervision.similar_rows(
            sample_limit(min(frame.width, MAX_WIDTH)), settings.seed
        )
        if settings.precondition:
            frame = frame.reduced(signatures, rows, sets, settings.seed)
        return cls(frame, *_covariances(tamed(frame.points(signatures, rows)), sets))

    def whitened(self, points: Tensor, shrinkage: float) -> Tensor:
        """The frame's points, where the shrunk covariance within sets is the identity."""
        whitened: Tensor = solve_triangular(self._root(shrinkage).T, points, upper=True, left=False)
        return whitened

    def _root(self, shrinkage: float) -> Tensor:
        width, within = len(self.total), float(self.within.trace())
        rounding = 1e-6 * (float(self.total.trace()) / width + within) or 1.0
        shrunk = (1 - shrinkage) * self.within
        shrunk.diagonal().add_(shrinkage * within / width + rounding)
        root: Tensor = torch.linalg.cholesky(shrunk)
        return root

    def space(self, shrinkage: float | None, subspace: int | None) -> Space:
        """Whiten, and keep the directions that then vary most, scaled to a mean variance of 1.

        Those are the discriminant directions first and, through the shrinkage, the principal ones
        next. Without a shrinkage, the directions are the frame's own.
        """
        if shrinkage is None:
            axes = torch.eye(self.frame.width, dtype=torch.float32, device="cpu")
            return Space(self.frame, self.total, axes)
        root = self._root(shrinkage)
        half = solve_triangular(root, self.total, upper=False)
        whitened = solve_triangular(root, half.T, upper=False)
        spread, axes = on_cores(1, lambda: eigh(whitened))  # its threads would meet for each row
        kept = max(1, min(subspace or len(root), int((spread > 1e-6 * spread[-1]).sum())))
        directions = solve_triangular(root.T, axes[:, -kept:], upper=True)
        size = spread[-kept:].mean().clamp_min(1e-12).sqrt()
        return Space(self.frame, self.total, (directions / size).contiguous())


def _covariances(points: Tensor, sets: Array) -> tuple[Tensor, Tensor]:
    """That of all the points, and that within their sets."""
    _, codes, sizes = map(
        torch.from_numpy, np.unique(sets, return_inverse=True, return_counts=True)
    )
    points = points - points.mean(0)
    means = points.new_zeros(len(sizes), points.shape[1]).index_add_(0, codes, points)
    means /= sizes[:, None]
    within = gram(points.sub_(means[codes]))
    total = gram(means * sizes[:, None].to(means.dtype).sqrt()).add_(within)
    return total / len(points), within / max(1, len(points) - len(sizes))


def _lifted(signatures: Rows, supervision: Supervision, settings: Settings) -> Frame:
    """The kernel form's frame, whose coordinates are random waves over the whitened signatures."""
    scatter = Scatter.of(signatures, supervision, replace(settings, form="cosine"))
    shrinkage = _KERNEL_SHRINKAGES[str(settings.kernel_input)] if settings.precondition else None
    mapping = scatter.space(shrinkage, settings.subspace).directions
    if settings.kernel_input == "discriminant":  # each by its share of variance between classes
        within, total = ((m @ mapping * mapping).sum(0) for m in (scatter.within, scatter.total))
        mapping = mapping * (1 - within / total.clamp_min(1e-12)).clamp_min(0.03).sqrt()
    stages = scatter.frame.stages(mapping, None) + ((Unit(),) if settings.normalize else ())
    rows = sampled(
        supervision.rows, min(_FOR_WAVES, sample_limit(signatures.shape[1])), settings.seed
    )
    points = torch.from_numpy(Projection(stages).roughly(signatures[rows]))
    waves = random_waves(points, settings)
    mean = waves(points).mean(0).numpy()
    return Frame(mean, np.ones(len(mean)), None, Projection((*stages, waves)))

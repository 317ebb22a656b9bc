"""Whitening the differences between similar rows, after which one step size serves any data."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.linalg import solve_triangular

from mxl_torch._inputs.arrays import Array, Rows
from mxl_torch._maps.projection import Projection
from mxl_torch._maps.stages import Unit
from mxl_torch.metric.fitting.frame import Frame, sample_limit
from mxl_torch.metric.fitting.settings import Settings
from mxl_torch.metric.fitting.waves import random_waves
from mxl_torch.metric.geometry import gram, tamed
from mxl_torch.metric.supervision.interface import Supervision
from mxl_torch.psd.spectral import eigh

# For each ``kernel_input``, the shrinkage of the directions along which the kernel compares rows
_KERNEL_SHRINKAGES = {"plain": 1.0, "whitened": 0.5, "discriminant": 0.1}
_LEAST_WEIGHT = 0.03  # what `Space.favouring` leaves to a direction that separates nothing


@dataclass(frozen=True)
class Space:
    """The coordinates that a matrix is learned in.

    Attributes:
        frame: From signatures to points of some ``width``.
        total: ``(width, width)``, the covariance of those points.
        directions: ``(width, k)``, from the points to the matrix's coordinates.
        separation: ``(k,)``, each direction's share of variance that lies between classes.
    """

    frame: Frame
    total: Tensor
    directions: Tensor
    separation: Tensor

    def favouring(self) -> Tensor:
        """A map like the one that training would find: it favours what separates the classes."""
        return self.directions * (self.separation + _LEAST_WEIGHT).sqrt()


def whitened(signatures: Rows, supervision: Supervision, settings: Settings) -> Space:
    """The space for completed settings."""
    if settings.form == "kernel":
        frame = _lifted(signatures, supervision, settings)
    else:
        frame = Frame.of(signatures, supervision.rows, settings)
    rows, sets = supervision.similar_rows(sample_limit(min(frame.width, 2500)), settings.seed)
    if settings.precondition:
        frame = frame.reduced(signatures, rows, sets, settings.seed)
    total, within = _covariances(tamed(frame.points(signatures, rows)), sets)
    if settings.shrinkage is None or settings.subspace is None:
        axes = torch.eye(frame.width, dtype=torch.float32, device="cpu")
        return Space(frame, total, axes, axes.diagonal())
    return Space(frame, total, *_widest(total, within, settings.shrinkage, settings.subspace))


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


def _widest(total: Tensor, within: Tensor, shrinkage: float, count: int) -> tuple[Tensor, Tensor]:
    """Whiten the shrunk covariance within classes, and keep the directions that then vary most.

    Those are the discriminant directions first and, through the shrinkage, the principal ones next.
    They are scaled to a mean variance of 1, and come with their separation.
    """
    width, shrunk = len(total), (1 - shrinkage) * within
    rounding = 1e-6 * float(total.trace() / width + within.trace()) or 1.0
    shrunk.diagonal().add_(shrinkage * float(within.trace()) / width + rounding)
    root = torch.linalg.cholesky(shrunk)
    half = solve_triangular(root, total, upper=False)
    spread, axes = eigh(solve_triangular(root, half.T, upper=False))
    kept = max(1, min(count, int((spread > 1e-6 * spread[-1]).sum())))
    spread = spread[-kept:].clamp_min(1e-12)
    directions = solve_triangular(root.T, axes[:, -kept:], upper=True)
    separation = 1 - (within @ directions * directions).sum(0) / spread
    return directions / spread.mean().sqrt(), separation.clamp(0, 1)


def _lifted(signatures: Rows, supervision: Supervision, settings: Settings) -> Frame:
    """The kernel form's frame, whose coordinates are random waves over the whitened signatures."""
    inner = replace(settings.as_form("cosine"), subspace=settings.subspace or signatures.shape[1])
    shrinkage = _KERNEL_SHRINKAGES[str(settings.kernel_input)] if settings.precondition else None
    space = whitened(signatures, supervision, replace(inner, shrinkage=shrinkage))
    mapping = space.favouring() if settings.kernel_input == "discriminant" else space.directions
    stages = space.frame.stages(mapping, None) + ((Unit(),) if settings.normalize else ())
    rows = supervision.similar_rows(sample_limit(signatures.shape[1]) // 8, settings.seed)[0]
    points = torch.from_numpy(Projection(stages).roughly(signatures[rows]))
    waves = random_waves(points, settings)
    mean = waves(points).mean(0).numpy()
    return Frame(mean, np.ones(len(mean)), None, Projection((*stages, waves)))

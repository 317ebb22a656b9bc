"""The coordinates that a metric is learned in.

A `Frame` removes the data's offset and units. `Scatter` then whitens the differences between
similar rows, after which one step size and a few trace bounds serve any data.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from mxl_torch.inputs import Array, pieces
from mxl_torch.metric.fitting.settings import View, Whitening
from mxl_torch.psd.spectral import eigh
from mxl_torch.retrieval.projection import Affine

# Wider signatures are first reduced, since every later step takes time cubic in the width: to so
# many principal components of the rows, and so many more of their groups' means.
MAX_WIDTH, _REDUCED, _BETWEEN = 2048, 1024, 256


def sample_limit(width: int) -> int:
    """How many rows to estimate a covariance from: plenty, and within 200 MB if possible."""
    return max(1024, min(20_000, 50_000_000 // width))


def is_wide(signatures: Array) -> bool:
    """Whether the signatures are reduced to principal components first."""
    count, width = signatures.shape
    return width > min(MAX_WIDTH, max(count, 256))


@dataclass(frozen=True)
class Frame:
    """``(x - mean) * scale``, then onto orthonormal ``axes`` if there are any."""

    mean: Array
    scale: Array
    axes: Tensor | None = None

    @classmethod
    def of(cls, signatures: Array, view: View, seed: int, rows: Array) -> "Frame":
        """A variance of 1 for each feature to standardise, or else on average to precondition.

        It is estimated from a sample of ``rows``.
        """
        rng, width = np.random.default_rng(seed), signatures.shape[1]
        rows = np.sort(rng.choice(rows, min(len(rows), sample_limit(width) // 2), replace=False))
        sample = signatures[rows].astype(np.float64)
        mean = sample[0] + (sample - sample[0]).mean(0)  # exact for a constant column
        sample -= mean
        spread = np.sqrt(np.einsum("ij,ij->j", sample, sample) / len(sample))
        if not np.isfinite(spread).all():
            raise ValueError("signatures: values beyond 1e150 are too large to square")
        if view.standardize:
            scale = np.divide(1, spread, out=np.zeros(width), where=spread > 1e-12 * np.abs(mean))
        else:
            unit = np.sqrt(np.mean(spread**2)) if view.precondition else 1.0
            scale = np.full(width, 1 / (unit or 1))
        if not (view.precondition and is_wide(signatures)):
            return cls(mean, scale)
        sample *= scale
        return cls(mean, scale, _principal_axes(torch.from_numpy(sample).float(), _REDUCED, rng))

    def separating(self, signatures: Array, rows: Array, groups: Array, seed: int) -> "Frame":
        """This reduced frame, with the directions added in which groups of similar rows differ.

        Principal components alone would lose those where their variance is small.
        """
        assert self.axes is not None
        codes, sizes = _numbered(groups)
        unreduced, sums = replace(self, axes=None), self.axes.new_zeros(len(sizes), len(self.mean))
        for piece in pieces(len(rows), len(self.mean), 2**22):
            sums.index_add_(0, codes[piece], unreduced.points(signatures, rows[piece]))
        sums /= sizes[:, None].sqrt()
        added = _principal_axes(sums, _BETWEEN, np.random.default_rng(seed))
        return replace(self, axes=torch.linalg.qr(torch.cat([self.axes, added], 1)).Q)

    @property
    def width(self) -> int:
        return len(self.mean) if self.axes is None else self.axes.shape[1]

    def points(self, signatures: Array, rows: Array) -> Tensor:
        """These rows in the frame, in single precision."""
        points = torch.empty(len(rows), self.width, dtype=torch.float32, device="cpu")
        for piece in pieces(len(rows), len(self.mean), 2**19):
            moved = torch.from_numpy((signatures[rows[piece]] - self.mean) * self.scale).float()
            points[piece] = moved if self.axes is None else moved @ self.axes
        return points

    def affine(self, mapping: Tensor, rank: int | None) -> Affine:
        """The stage that does to signatures what a ``(width, k)`` mapping does to their points.

        It is padded with zeros if the data spans less than ``rank``.
        """
        mapping = mapping.double() if self.axes is None else self.axes.double() @ mapping.double()
        components = (mapping.T * torch.from_numpy(self.scale)).contiguous()
        missing = rank - len(components) if rank else 0
        return Affine(torch.from_numpy(self.mean), pad(components, (0, 0, 0, missing)))


def _numbered(groups: Array) -> tuple[Tensor, Tensor]:
    """Each row's group as a number from 0, and each group's size."""
    _, codes, sizes = np.unique(groups, return_inverse=True, return_counts=True)
    return torch.from_numpy(codes), torch.from_numpy(sizes)


def _principal_axes(sample: Tensor, count: int, rng: np.random.Generator) -> Tensor:
    """An orthonormal basis of the sample's span, or of its leading part by subspace iteration."""
    if len(sample) <= count:
        return torch.linalg.qr(sample.T).Q
    axes = torch.from_numpy(
        rng.standard_normal((sample.shape[1], min(count, sample.shape[1])), np.float32)
    )
    for _ in range(3):
        axes = torch.linalg.qr(sample.T @ (sample @ axes)).Q
    return axes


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
        codes, sizes = _numbered(groups)
        points = points - points.mean(0)
        self.total = points.T @ points / len(points)
        means = points.new_zeros(len(sizes), points.shape[1]).index_add_(0, codes, points)
        points -= (means / sizes[:, None])[codes]
        self.within = points.T @ points / max(1, len(points) - len(sizes))

    @cached_property
    def _within_axes(self) -> tuple[Tensor, Tensor, Tensor]:
        values, vectors = eigh(self.within)
        return values.clamp_min(0), vectors, vectors.T @ self.total @ vectors

    def basis(self, whitening: Whitening) -> Basis:
        """Whiten the shrunk within-group covariance, and keep the widest directions.

        Those are the discriminant directions first and, through the shrinkage, the principal ones
        next. They are scaled to a mean variance of 1.
        """
        values, vectors, total = self._within_axes
        shrinkage, size = whitening.shrinkage, whitening.subspace
        floor = 1e-6 * float(total.trace()) / len(total) or 1.0
        weights = ((1 - shrinkage) * values + shrinkage * values.mean() + floor).rsqrt()
        spread, axes = eigh(weights[:, None] * total * weights)
        kept = max(1, min(size, int((spread > 1e-6 * spread[-1]).sum())))
        spread, axes = spread[-kept:].clamp_min(1e-12), weights[:, None] * axes[:, -kept:]
        separation = (1 - values @ axes.square() / spread).clamp(0, 1)
        return Basis(vectors @ axes / spread.mean().sqrt(), separation)

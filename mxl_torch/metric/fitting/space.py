"""The coordinates that a metric is learned in.

A `Frame` removes the data's offset and units. `Scatter` then whitens the differences between
similar rows, after which one step size and a few trace bounds serve any data.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import normalize, pad

from mxl_torch.inputs import Array, Rows, pieces
from mxl_torch.metric.fitting.settings import View, Whitening
from mxl_torch.psd.spectral import eigh
from mxl_torch.retrieval.projection import Projection
from mxl_torch.retrieval.stages import Affine, Unit

# Wider signatures are first reduced, since every later step takes time cubic in the width: to so
# many principal components of the rows, so many of their groups' means, and as many discriminants.
MAX_WIDTH, _REDUCED, _BETWEEN = 2048, 1024, 256
_SOLVING_STEPS = 6


def sample_limit(width: int) -> int:
    """How many rows to estimate a covariance from: plenty, and within 200 MB if possible."""
    return max(1024, min(20_000, 50_000_000 // width))


def is_wide(count: int, width: int) -> bool:
    """Whether so many signatures of this width are reduced to principal components first."""
    return width > min(MAX_WIDTH, max(count, 256))


@dataclass(frozen=True)
class Frame:
    """``(x - mean) * scale``, then onto orthonormal ``axes`` if there are any.

    ``x`` is a signature, or what the stages that come ``before`` make of it.
    """

    mean: Array
    scale: Array
    axes: Tensor | None = None
    before: Projection | None = None

    @classmethod
    def of(cls, signatures: Rows, view: View, seed: int, rows: Array, wide: bool) -> "Frame":
        """A variance of 1 for each feature to standardise, or else on average to precondition.

        It is estimated from a sample of ``rows``, and has axes if the signatures are ``wide``.
        """
        rng, width = np.random.default_rng(seed), signatures.shape[1]
        rows = np.sort(rng.choice(rows, min(len(rows), sample_limit(width) // 2), replace=False))
        sample = signatures[rows].astype(np.float64)
        before = Projection((Unit(),)) if view.normalize else None
        if view.normalize:
            sample = Unit()(torch.from_numpy(sample)).numpy()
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
        if not (view.precondition and wide):
            return cls(mean, scale, None, before)
        sample *= scale
        axes = principal_axes(torch.from_numpy(sample).float(), _REDUCED, rng)
        return cls(mean, scale, axes, before)

    def separating(
        self, signatures: Rows, rows: Array, groups: Array, seed: int, discriminants: bool
    ) -> "Frame":
        """This reduced frame, with the directions added in which groups of similar rows differ.

        Principal components alone would lose those where their variance is small. The groups' means
        are noisy, and the ``discriminants`` correct them by how the rows vary within groups.
        """
        assert self.axes is not None
        codes, sizes = _numbered(groups)
        unreduced, sums = replace(self, axes=None), self.axes.new_zeros(len(sizes), len(self.mean))

        def blocks() -> Iterator[tuple[Tensor, Tensor]]:
            for piece in pieces(len(rows), len(self.mean), 2**22):
                yield codes[piece], unreduced.points(signatures, rows[piece])

        for own, points in blocks():
            sums.index_add_(0, own, points)
        sums /= sizes[:, None].sqrt()

        def within(axes: Tensor) -> Tensor:
            total = sum(points.T @ (points @ axes) for _, points in blocks())
            return total - sums.T @ (sums @ axes)

        added = [principal_axes(sums, _BETWEEN, np.random.default_rng(seed))]
        if discriminants:
            added.append(_solved(within, added[0], self.axes))
        return replace(self, axes=torch.linalg.qr(torch.cat([self.axes, *added], 1)).Q)

    @property
    def width(self) -> int:
        return len(self.mean) if self.axes is None else self.axes.shape[1]

    def points(self, signatures: Rows, rows: Array) -> Tensor:
        """These rows in the frame, in single precision."""
        points = torch.empty(len(rows), self.width, dtype=torch.float32, device="cpu")
        for piece in pieces(len(rows), max(len(self.mean), signatures.shape[1]), 2**19):
            block = signatures[rows[piece]]
            if self.before:
                made = self._before(torch.from_numpy(block.astype(np.float64)))
                moved = made.sub_(made.new_tensor(self.mean)).mul_(made.new_tensor(self.scale))
            else:
                moved = torch.from_numpy(block - self.mean).mul_(torch.from_numpy(self.scale))
            moved = moved.float()
            points[piece] = moved if self.axes is None else moved @ self.axes
        return points

    @cached_property
    def _before(self) -> nn.Module:
        assert self.before is not None
        return self.before.module(torch.float32, exact_means=True)

    def stages(self, mapping: Tensor, rank: int | None) -> tuple[nn.Module, ...]:
        """The stages that do to signatures what a ``(width, k)`` mapping does to their points.

        The outputs are padded with zeros if the data spans less than ``rank``.
        """
        mapping = mapping.double() if self.axes is None else self.axes.double() @ mapping.double()
        components = (mapping.T * torch.from_numpy(self.scale)).contiguous()
        missing = rank - len(components) if rank else 0
        affine = Affine(torch.from_numpy(self.mean), pad(components, (0, 0, 0, missing)))
        return (*self.before.stages, affine) if self.before else (affine,)

    def state(self) -> dict[str, Any]:
        """All that `restored` needs, as arrays and plain values."""
        before = self.before and self.before.contents()
        return {"mean": self.mean, "scale": self.scale, "axes": self.axes, "before": before}

    @classmethod
    def restored(cls, state: dict[str, Any]) -> "Frame":
        before = state.get("before") and Projection.restored(*state["before"])
        return cls(state["mean"], state["scale"], state["axes"], before)


def _solved(product: Callable[[Tensor], Tensor], targets: Tensor, principal: Tensor) -> Tensor:
    """Roughly the directions that a covariance's ``product`` maps to the targets.

    These are conjugate gradients. A few steps are enough once the ``principal`` axes are scaled
    down to the variance that is usual outside them.
    """
    outside = normalize(targets - principal @ (principal.T @ targets), dim=0)
    usual = float((outside * product(outside)).sum(0).mean())
    if not usual > 0:
        return targets
    values, turn = eigh(principal.T @ product(principal))
    axes, excess = principal @ turn, 1 - usual / values.clamp_min(usual)

    def scaled(columns: Tensor) -> Tensor:
        return columns - axes @ (excess[:, None] * (axes.T @ columns))

    solution, residual, direction = torch.zeros_like(targets), targets, scaled(targets)
    size = (residual * direction).sum(0)
    for _ in range(_SOLVING_STEPS):
        # The small ridge keeps directions in which no group varies from growing without limit.
        image = product(direction) + 1e-3 * usual * direction
        length = size / (direction * image).sum(0).clamp_min(1e-30)
        solution, residual = solution + length * direction, residual - length * image
        before, size = size, (residual * (turned := scaled(residual))).sum(0)
        direction = turned + size / before.clamp_min(1e-30) * direction
    return normalize(solution, dim=0)


def gram(rows: Tensor) -> Tensor:
    """``rows.T @ rows``. Only the strips on and above the diagonal are computed."""
    width = rows.shape[1]
    result = rows.new_empty(width, width)
    for strip in pieces(width, 1, 256):
        result[strip, strip.start :] = rows[:, strip].T @ rows[:, strip.start :]
        result[strip.stop :, strip] = result[strip, strip.stop :].T
    return result


def _numbered(groups: Array) -> tuple[Tensor, Tensor]:
    """Each row's group as a number from 0, and each group's size."""
    _, codes, sizes = np.unique(groups, return_inverse=True, return_counts=True)
    return torch.from_numpy(codes), torch.from_numpy(sizes)


def principal_axes(sample: Tensor, count: int, rng: np.random.Generator) -> Tensor:
    """An orthonormal basis of the sample's span, or of its leading part by subspace iteration."""
    if len(sample) <= count:
        return torch.linalg.qr(sample.T).Q
    axes = torch.from_numpy(
        rng.standard_normal((sample.shape[1], min(count, sample.shape[1])), np.float32)
    ).to(sample.dtype)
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
        self.total, self.within = self._covariances(points, *_numbered(groups))
        self._bases: dict[Whitening, Basis] = {}
        self._spectra: dict[tuple[float, int], tuple[Tensor, Tensor]] = {}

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
        if whitening not in self._bases:
            directions, spread, within = self._widest(whitening.shrinkage, whitening.subspace)
            separation = (1 - within / spread).clamp(0, 1)
            self._bases[whitening] = Basis(directions / spread.mean().sqrt(), separation)
        return self._bases[whitening]

    def _widest(self, shrinkage: float, count: int) -> tuple[Tensor, Tensor, Tensor]:
        """The whitened directions, and the variance along each in all and within groups."""
        values, vectors, total = self._within_axes
        floor = 1e-6 * float(total.trace()) / len(total) or 1.0
        weights = ((1 - shrinkage) * values + shrinkage * values.mean() + floor).rsqrt()
        # The forms keep different numbers of directions, and share one decomposition.
        if (key := (shrinkage, max(count, 512))) not in self._spectra:
            self._spectra[key] = leading(weights[:, None] * total * weights, key[1])
        spread, axes = (part[..., -count:] for part in self._spectra[key])
        axes = weights[:, None] * axes
        return vectors @ axes, spread, values @ axes.square()

    @cached_property
    def _within_axes(self) -> tuple[Tensor, Tensor, Tensor]:
        values, vectors = eigh(self.within)
        return values.clamp_min(0), vectors, vectors.T @ self.total @ vectors


def leading(covariance: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Up to ``count`` of the largest variances that stand out from rounding, and their axes."""
    spread, axes = eigh(covariance)
    kept = max(1, min(count, int((spread > 1e-6 * spread[-1]).sum())))
    return spread[-kept:].clamp_min(1e-12), axes[:, -kept:].clone()

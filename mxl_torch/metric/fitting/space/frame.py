"""Signatures as points without an offset or units, and reduced if they are wide."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import normalize, pad

from mxl_torch._inputs.arrays import Array, Rows, pieces
from mxl_torch._maps.projection import Projection
from mxl_torch._maps.stages import Affine, Unit
from mxl_torch.metric.fitting.settings import View
from mxl_torch.metric.fitting.space.scatter import numbered
from mxl_torch.metric.geometry import principal_axes
from mxl_torch.metric.precision import dead_features, is_single
from mxl_torch.psd.spectral import eigh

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
            dead = dead_features(mean, spread, is_single(signatures[rows[:256]]))
            scale = np.divide(1, spread, out=np.zeros(width), where=~dead)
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
        codes, sizes = numbered(groups)
        unreduced, sums = replace(self, axes=None), self.axes.new_zeros(len(sizes), len(self.mean))

        def blocks() -> Iterator[tuple[Tensor, Tensor]]:
            for piece in pieces(len(rows), len(self.mean), 2**22):
                yield codes[piece], unreduced.points(signatures, rows[piece])

        for sets, points in blocks():
            sums.index_add_(0, sets, points)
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
        return self.before.module(torch.float32, exact=True)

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

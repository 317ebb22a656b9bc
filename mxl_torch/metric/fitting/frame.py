"""Signatures as points without an offset or units, and reduced if they are wide."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from mxl_torch._inputs.arrays import Array, Rows, pieces
from mxl_torch._maps.geometry import principal_axes, tamed
from mxl_torch._maps.projection import Projection
from mxl_torch._maps.stages import Affine, Unit
from mxl_torch.metric.fitting.settings import Settings
from mxl_torch.metric.precision import dead_features, is_single

# Wider signatures are first reduced, since whitening takes time cubic in the width: to so many
# principal components of the rows, and so many of the means of similar rows.
MAX_WIDTH, _REDUCED, _BETWEEN = 2048, 1024, 256
_FOR_MEANS = 2000  # rows, which fix each feature's mean and spread to a few per cent


def sample_limit(width: int) -> int:
    """How many rows to estimate a covariance from: plenty, and within 200 MB if possible."""
    return max(1024, min(20_000, 50_000_000 // width))


def sampled(rows: Array, limit: int, seed: int) -> Array:
    """Up to ``limit`` of the rows, at random and in order."""
    return np.sort(np.random.default_rng(seed).choice(rows, min(len(rows), limit), replace=False))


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
    def of(cls, signatures: Rows, rows: Array, settings: Settings) -> "Frame":
        """A variance of 1 for each feature to standardise, or else on average to precondition."""
        width = signatures.shape[1]
        given = signatures[sampled(rows, min(_FOR_MEANS, sample_limit(width) // 2), settings.seed)]
        sample = torch.from_numpy(given.astype(np.float64))
        before = Projection((Unit(),)) if settings.normalize else None
        sample = tamed(Unit()(sample) if before else sample)
        offsets = sample - sample[0]
        mean = (sample[0] + offsets.mean(0)).numpy()  # exact for a constant column
        spread = offsets.sub_(offsets.mean(0)).square_().mean(0).sqrt().numpy()
        if not np.isfinite(spread).all():
            raise ValueError("signatures: values beyond 1e150 are too large to square")
        if settings.standardize:
            dead = dead_features(mean, spread, is_single(given[:256]))
            return cls(mean, np.divide(1, spread, out=np.zeros(width), where=~dead), None, before)
        unit = np.sqrt(np.mean(spread**2)) if settings.precondition else 1.0
        return cls(mean, np.full(width, 1 / (unit or 1)), None, before)

    def reduced(self, signatures: Rows, rows: Array, sets: Array, seed: int) -> "Frame":
        """With axes, if it is wider than whitening can bear, or than these rows can fill.

        Principal components alone would lose the faint directions in which the ``sets`` differ.
        """
        if self.width <= min(MAX_WIDTH, max(len(rows), _BETWEEN)):
            return self
        rng, chosen = np.random.default_rng(seed), sampled(rows, sample_limit(self.width), seed)
        axes = principal_axes(tamed(self.points(signatures, chosen)), _REDUCED, rng)
        if len(rows) > _REDUCED:
            _, codes, sizes = np.unique(sets, return_inverse=True, return_counts=True)
            sums = axes.new_zeros(len(sizes), self.width)
            for piece in pieces(len(rows), self.width, 2**22):
                sums.index_add_(
                    0, torch.from_numpy(codes[piece]), self.points(signatures, rows[piece])
                )
            means = sums / sums.new_tensor(sizes)[:, None].sqrt()
            axes = torch.linalg.qr(torch.cat([axes, principal_axes(means, _BETWEEN, rng)], 1)).Q
        return replace(self, axes=axes)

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

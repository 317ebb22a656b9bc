"""Euclidean and cosine distance as projections: what a metric has to beat, and `fit`'s fallback."""

import numpy as np
import torch

from mxl_torch._inputs.arrays import Array, Rows
from mxl_torch._maps.geometry import principal_axes, tamed
from mxl_torch._maps.projection import Projection
from mxl_torch._maps.stages import Affine, Unit
from mxl_torch.metric.fitting.blending import principal
from mxl_torch.metric.fitting.frame import Frame, sample_limit, sampled
from mxl_torch.metric.fitting.settings import Settings

PLAIN = ("euclidean", "cosine")
_SPARE_AXES = 16  # beyond the rank, which let a few rounds of subspace iteration settle


def plain(name: str, signatures: Rows, rows: Array, rank: int | None, seed: int) -> Projection:
    """That distance in the signatures' own units; given a rank, on its principal axes."""
    width = signatures.shape[1]
    mean, ending = np.zeros(width), (Unit(),) if name == "cosine" else ()
    if name == "euclidean":
        mean = Frame.of(signatures, rows, Settings(seed=seed)).mean
    if not rank:
        return Projection((Affine(torch.from_numpy(mean)), *ending))
    sample = torch.from_numpy(signatures[sampled(rows, sample_limit(width) // 2, seed)] - mean)
    sample = Unit()(sample) if ending else tamed(sample / (sample.abs().max() or 1))
    axes = principal_axes(sample, rank + _SPARE_AXES, np.random.default_rng(seed))
    reduced = sample @ axes
    axes = axes @ principal(reduced.T @ reduced, rank)
    return Projection((*Frame(mean, np.ones(width)).stages(axes, rank), *ending))

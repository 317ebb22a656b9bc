"""Euclidean and cosine distance as projections, which `fit` falls back on."""

from dataclasses import replace

import numpy as np
import torch

from mxl_torch._maps.projection import Projection
from mxl_torch._maps.stages import Affine, Unit
from mxl_torch.metric.fitting.part import Part
from mxl_torch.metric.fitting.settings import Request
from mxl_torch.metric.fitting.space.blending import principal
from mxl_torch.metric.fitting.space.frame import Frame, sample_limit
from mxl_torch.metric.geometry import principal_axes


def euclidean(part: Part, request: Request) -> Projection:
    """Euclidean distance in the signatures' own units; given a rank, on principal components."""
    frame = part.frame(request.plain_view)
    if not request.rank:
        return Projection((Affine(torch.from_numpy(frame.mean)),))
    axes = principal(part.scatter(request.plain_view).total, request.rank)
    return Projection(replace(frame, scale=np.ones(len(frame.mean))).stages(axes, request.rank))


def cosine(part: Part, request: Request) -> Projection:
    """Cosine distance; given a rank, on the axes that keep most of the unit vectors' length."""
    width = part.signatures.shape[1]
    if not request.rank:
        return Projection((Affine(torch.from_numpy(np.zeros(width))), Unit()))
    sample = Unit()(torch.from_numpy(part.sample(sample_limit(width) // 2).astype(np.float64)))
    axes = principal_axes(sample, request.rank + 16, np.random.default_rng(part.seed))
    reduced = sample @ axes
    axes = part.team.agree(axes @ principal(reduced.T @ reduced, request.rank))
    return Projection((*Frame(np.zeros(width), np.ones(width)).stages(axes, request.rank), Unit()))


PLAIN = {"euclidean": euclidean, "cosine": cosine}

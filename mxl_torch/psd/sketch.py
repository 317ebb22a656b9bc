"""Sizes of Hermitian matrices, from their products with a few fixed vectors."""

import torch
from torch import Tensor

from mxl_torch.psd.blocks import entries, spread
from mxl_torch.psd.spectral import as_real, probes

_PROBES = 8


def largest_entry(matrix: Tensor, block_dims: int) -> Tensor:
    """The largest real or imaginary part in each bound's blocks, without its sign."""
    return entries(as_real(matrix), block_dims).abs().amax(-1)


def sketched_norms(change: Tensor, weights: Tensor, block_dims: int) -> tuple[Tensor, Tensor]:
    """For each bound, about the spectral norm of ``D``, and about ``sqrt(tr(D X D))``.

    The first is ``sqrt(tr D^4 / tr D^2)`` of the largest block, which is at least 0.7 of the
    spectral norm for noise, and equal to it at rank one. Up to 8 rows, the traces are exact.
    ``change`` is overwritten.
    """
    size, tiny = change.shape[-1], torch.finfo(change.dtype).tiny
    vectors = probes(size, min(size, _PROBES), change.dtype, change.device)
    unit = largest_entry(change, block_dims).clamp_min_(tiny)
    once = vectors @ change.div_(spread(unit, block_dims))
    twice = once @ change
    rows = as_real(torch.stack([twice, once, once @ weights], -3)).flatten(-2)
    products = rows @ rows.mT
    spectral, local = products[..., 0, 0] / (products[..., 1, 1] + tiny), products[..., 1, 2]
    if block_dims:
        spectral, local = spectral.flatten(-block_dims).amax(-1), local.flatten(-block_dims).sum(-1)
    return spectral.sqrt() * unit, (local.abs() * (size / len(vectors))).sqrt() * unit

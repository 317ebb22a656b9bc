"""Mixing a learned map of a frame's points with their plain distance, and cutting it to a rank."""

import torch
from torch import Tensor

from mxl_torch.psd import factor
from mxl_torch.psd.spectral import eigh


def _parity(total: Tensor, mapping: Tensor) -> float:
    """The multiple of squared Euclidean distance that has the same mean as the mapping's."""
    return float((total @ mapping * mapping).sum() / total.trace().clamp_min(1e-30)) or 1.0


def principal(total: Tensor, rank: int) -> Tensor:
    """The ``rank`` leading principal axes of a covariance, as columns."""
    return eigh(total)[1].flip(1)[:, :rank]


def _mixed(total: Tensor, mapping: Tensor, blend: float) -> Tensor:
    """A map of ``(1 - blend) * learned + blend * Euclidean``, in double precision."""
    total, mapping = total.double(), mapping.double()
    if not blend:
        return mapping
    matrix = (1 - blend) * mapping @ mapping.T
    matrix.diagonal().add_(blend * _parity(total, mapping))
    root, failed = torch.linalg.cholesky_ex(matrix)
    return factor(matrix).T if failed else root


def blended(total: Tensor, mapping: Tensor, blend: float, rank: int | None) -> Tensor:
    """That map, by decreasing output variance.

    ``total`` is the points' covariance. Given a rank, only that many outputs are kept.
    """
    total, mapping = total.double(), _mixed(total, mapping, blend)
    return (
        mapping @ principal((mapping.T @ total @ mapping).float(), rank or len(total)).double()
    ).float()

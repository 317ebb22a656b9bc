"""Bookkeeping for stacks of matrices whose blocks share a trace bound."""

import math
import numbers

import torch
from torch import Tensor


def check_positive(name: str, value: float) -> float:
    """``value`` as a float, if it is a positive, finite number. ``name`` is for the message."""
    number = value.item() if hasattr(value, "item") else value  # a tensor or a NumPy scalar
    if not isinstance(number, numbers.Real) or not 0 < float(number) < math.inf:
        raise ValueError(f"{name} must be positive and finite, got {number!r}")
    return float(number)


def check_matrices(name: str, matrix: Tensor, block_dims: int = 0, max_trace: float = 1.0) -> None:
    """Refuse anything but finite square matrices with room for ``block_dims``."""
    check_positive("max_trace", max_trace)
    if not (matrix.is_floating_point() or matrix.is_complex()):
        raise TypeError(f"{name} must be real or complex floating point, got {matrix.dtype}")
    if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2]:
        raise ValueError(f"{name} must have shape (..., n, n), got {tuple(matrix.shape)}")
    if not 0 <= block_dims <= matrix.ndim - 2:
        raise ValueError(
            f"block_dims={block_dims} does not fit {name} of shape {tuple(matrix.shape)}: "
            f"it must be between 0 and {matrix.ndim - 2}"
        )
    if not matrix.isfinite().all():
        raise ValueError(f"{name} has NaN or infinite entries")


def pool(values: Tensor, block_dims: int) -> Tensor:
    """Put the eigenvalues of a bound's blocks in one row: ``(..., *blocks, n) -> (..., m)``."""
    return values.flatten(-1 - block_dims) if block_dims else values


def entries(matrix: Tensor, block_dims: int) -> Tensor:
    """Put the entries of all blocks of a bound in one row: ``(..., *blocks, n, n) -> (..., m)``."""
    return matrix.flatten(-2 - block_dims)


def spread(per_bound: Tensor, block_dims: int) -> Tensor:
    """Shape one value per bound so that it broadcasts over that bound's matrices."""
    return per_bound.reshape(per_bound.shape + (1,) * (block_dims + 2))


def diagonal(matrix: Tensor) -> Tensor:
    """A writable ``(..., n)`` view of the real part of the diagonals."""
    view = matrix.diagonal(0, -2, -1)
    return view.real if view.is_complex() else view


def trace(matrix: Tensor, block_dims: int) -> Tensor:
    """The trace that each bound limits."""
    return pool(diagonal(matrix), block_dims).sum(-1)


def inner(left: Tensor, right: Tensor, block_dims: int) -> Tensor:
    """``Re tr(left^H right)`` for each bound."""
    return entries((left.conj() * right).real, block_dims).sum(-1)


def with_slack(weights: Tensor) -> Tensor:
    """Append the unused share of the bound to pooled eigenvalues."""
    return torch.cat([weights, 1 - weights.sum(-1, keepdim=True)], -1)


def tolerance(matrix: Tensor) -> float:
    """How far a feasible matrix's shares of the bound may be off through rounding."""
    return float(torch.finfo(matrix.dtype).eps ** 0.5)

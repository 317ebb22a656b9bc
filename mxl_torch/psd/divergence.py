"""The von Neumann entropy, its conjugate, and the divergences that they define.

Matrices are divided by ``max_trace`` first, and the slack ``1 - tr X`` counts as one more
eigenvalue. Without the slack, a divergence between matrices of different traces can be negative.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from mxl_torch.psd.blocks import check_matrices, inner, pool, tolerance, with_slack
from mxl_torch.psd.spectral import eigh, hermitian_part


def _spectrum(
    name: str, matrix: Tensor, max_trace: float, block_dims: int, exact: bool
) -> tuple[Tensor, Tensor]:
    """Pooled weights with the slack last, and eigenvectors. Only rounding errors are clamped."""
    check_matrices(name, matrix, block_dims, max_trace)
    values, vectors = eigh(hermitian_part(matrix) / max_trace)
    weights = with_slack(pool(values, block_dims))
    if (weights < -tolerance(matrix)).any() or (
        exact and (weights[..., -1] > tolerance(matrix)).any()
    ):
        raise ValueError(
            f"{name} must be positive semidefinite with a trace of "
            f"{'exactly' if exact else 'at most'} max_trace={max_trace:g}"
        )
    if exact:
        weights = pad(weights[..., :-1], (0, 1))
    return weights.clamp_min(0), vectors


def entropy(
    matrix: Tensor, max_trace: float = 1.0, block_dims: int = 0, *, exact_trace: bool = False
) -> Tensor:
    """``tr(X log X) + (1 - tr X) log(1 - tr X)``: the von Neumann entropy with the convex sign.

    Args:
        matrix: ``(*batch, *blocks, n, n)``, feasible. ``X`` is this over ``max_trace``.
        max_trace: The bound on the trace.
        block_dims: How many of the last leading dimensions are blocks that share one bound.
        exact_trace: Traces equal the bound, so there is no term for the slack.

    Returns:
        ``(*batch,)`` real values, one for each bound.

    Raises:
        ValueError: If a matrix is not square, finite and feasible, or an option is out of range.
        TypeError: If a tensor is neither floating point nor complex.

    Examples:
        >>> entropy(torch.eye(3) / 4).exp()
        tensor(0.2500)
    """
    weights, _ = _spectrum("matrix", matrix, max_trace, block_dims, exact_trace)
    return torch.xlogy(weights, weights).sum(-1)


def entropy_conjugate(score: Tensor, block_dims: int = 0, *, exact_trace: bool = False) -> Tensor:
    """``log(1 + tr exp(Y))``, the convex conjugate of `entropy`. Its gradient is the mirror map.

    Args:
        score: ``(*batch, *blocks, n, n)``, the score ``Y``.
        block_dims: How many of the last leading dimensions are blocks that share one bound.
        exact_trace: Traces equal the bound, so there is no term for the slack.

    Returns:
        ``(*batch,)`` real values, one for each bound.

    Raises:
        ValueError: If ``score`` is not square or not finite, or ``block_dims`` does not fit it.
        TypeError: If a tensor is neither floating point nor complex.

    Examples:
        >>> entropy_conjugate(torch.zeros(3, 3)).exp()
        tensor(4.)
    """
    check_matrices("score", score, block_dims)
    values, _ = eigh(hermitian_part(score))
    return pad(pool(values, block_dims), (0, int(not exact_trace))).logsumexp(-1)


def quantum_kl(
    target: Tensor,
    matrix: Tensor,
    max_trace: float = 1.0,
    block_dims: int = 0,
    *,
    exact_trace: bool = False,
) -> Tensor:
    """The quantum Kullback-Leibler divergence ``tr T (log T - log X)``, plus the slack's term.

    It is infinite where ``target`` has weight on a null direction of ``matrix``. For a matrix
    near the boundary, `fenchel_coupling` gives the same value more accurately from the score.

    Args:
        target: ``(*batch, *blocks, n, n)``, feasible. ``T`` is this over ``max_trace``.
        matrix: Feasible, and of the same shape. ``X`` is this over ``max_trace``.
        max_trace: The bound on the trace.
        block_dims: How many of the last leading dimensions are blocks that share one bound.
        exact_trace: Traces equal the bound, so there is no term for the slack.

    Returns:
        ``(*batch,)`` real values, one for each bound.

    Raises:
        ValueError: If a matrix is not square, finite and feasible, or an option is out of range.
        TypeError: If a tensor is neither floating point nor complex.

    Examples:
        >>> quantum_kl(torch.ones(1, 1), torch.tensor([[0.25]])).exp()
        tensor(4.)
    """
    target_weights, _ = _spectrum("target", target, max_trace, block_dims, exact_trace)
    weights, vectors = _spectrum("matrix", matrix, max_trace, block_dims, exact_trace)
    dtype = torch.promote_types(target.dtype, vectors.dtype)
    target, vectors = hermitian_part(target).to(dtype) / max_trace, vectors.to(dtype)
    shares = with_slack(pool((vectors.conj() * (target @ vectors)).real.sum(-2), block_dims))
    shares = pad(shares[..., :-1], (0, 1)) if exact_trace else shares
    rounding = weights.shape[-1] * torch.finfo(weights.dtype).eps
    shares = torch.where((weights == 0) & (shares < rounding), 0, shares.clamp_min(0))
    return (torch.xlogy(target_weights, target_weights) - torch.xlogy(shares, weights)).sum(-1)


def fenchel_coupling(
    target: Tensor,
    score: Tensor,
    max_trace: float = 1.0,
    block_dims: int = 0,
    *,
    exact_trace: bool = False,
) -> Tensor:
    """``entropy(T) + entropy_conjugate(Y) - tr(Y T)``, which is ``quantum_kl(T, mirror_map(Y))``.

    Args:
        target: ``(*batch, *blocks, n, n)``, feasible. ``T`` is this over ``max_trace``.
        score: The score ``Y``, of the same shape.
        max_trace: The bound on the trace.
        block_dims: How many of the last leading dimensions are blocks that share one bound.
        exact_trace: Traces equal the bound, so there is no term for the slack.

    Returns:
        ``(*batch,)`` real values, one for each bound.

    Raises:
        ValueError: If a tensor is not square or not finite, ``target`` is not feasible, or an
            option is out of range.
        TypeError: If a tensor is neither floating point nor complex.

    Examples:
        >>> fenchel_coupling(torch.ones(1, 1), torch.zeros(1, 1)).exp()
        tensor(2.)
    """
    return (
        entropy(target, max_trace, block_dims, exact_trace=exact_trace)
        + entropy_conjugate(score, block_dims, exact_trace=exact_trace)
        - inner(hermitian_part(score), hermitian_part(target), block_dims) / max_trace
    )

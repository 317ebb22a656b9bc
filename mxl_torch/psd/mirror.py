"""The mirror map from scores to feasible matrices, and its inverse."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad, threshold

from mxl_torch.psd import exponential
from mxl_torch.psd.blocks import check_matrices, diagonal, pool, tolerance, with_slack
from mxl_torch.psd.spectral import (
    compose,
    eigh,
    frobenius_norm,
    hermitian_part,
    plus_adjoint,
    spectrum_ends,
)

# From these sizes on, it pays to drop far eigenvectors, and to use matrix products instead.
_DROPPING_SIZE, _PRODUCTS_SIZE = 128, 192
# An eigenvalue is off by about eps times the matrix's norm, which the exponential turns into a
# relative error of the result. Past this norm, single precision would leave fewer than 4 digits.
_SINGLE_PRECISION_NORM = 1e3


def mirror_map(
    score: Tensor, max_trace: float = 1.0, block_dims: int = 0, *, exact_trace: bool = False
) -> Tensor:
    """Map a score ``Y`` to ``max_trace * exp(Y) / (1 + tr exp(Y))``.

    It is computed as a softmax over the eigenvalues with a zero appended, so no finite score
    overflows. Half-precision input gives a single-precision result.

    Args:
        score: ``(*batch, *blocks, n, n)``, real or complex. Only its Hermitian part counts.
        max_trace: The bound on the trace.
        block_dims: How many of the last leading dimensions are blocks that share one bound.
        exact_trace: Map to ``max_trace * exp(Y) / tr exp(Y)``, whose trace equals the bound.

    Returns:
        Positive-semidefinite matrices within the bound, in the shape of ``score``.

    Raises:
        ValueError: If a tensor is not square or not finite, or an option is out of range.
        TypeError: If a tensor is neither floating point nor complex.

    Examples:
        >>> mirror_map(torch.zeros(3, 3), max_trace=2.0).diag()
        tensor([0.5000, 0.5000, 0.5000])
    """
    check_matrices("score", score, block_dims, max_trace)
    score = hermitian_part(score)
    return max_trace * _by_eigenvalues(
        score, *_centred(score, score.dtype), block_dims, exact_trace
    )


def unit_mirror_map(
    score: Tensor, block_dims: int, dtype: torch.dtype, exact: bool = False
) -> Tensor:
    """The mirror map of an unchecked Hermitian score for a bound of 1, by the fastest means.

    The result is in ``dtype``, and the score may be more precise than that.
    """
    centred, shift = _centred(score, dtype)
    suited = score.shape[-1] >= _PRODUCTS_SIZE and dtype.to_real() == torch.float32
    result = _by_products(centred, shift, block_dims, exact) if suited else None
    return _by_eigenvalues(score, centred, shift, block_dims, exact) if result is None else result


def _centred(score: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """A copy in ``dtype`` without the mean eigenvalue, and that mean as ``(..., 1)``.

    The mean grows without limit while the bound is active, so it is taken out before rounding.
    """
    entries = diagonal(score)
    shift, centred = entries.mean(-1, keepdim=True), score.to(dtype, copy=True)
    diagonal(centred).copy_(entries - shift)
    return centred, shift


def _weights(logarithms: Tensor, block_dims: int, dtype: torch.dtype, exact: bool) -> Tensor:
    """The shares of the bound. The slack's logarithm is 0, unless an exact trace leaves none."""
    pooled = pool(logarithms, block_dims)
    weights = pooled.softmax(-1) if exact else pad(pooled, (0, 1)).softmax(-1)[..., :-1]
    # Weights this small change nothing, and their products would be slow denormal numbers.
    return threshold(weights, torch.finfo(dtype).tiny ** 0.5, 0).reshape(logarithms.shape)


def _by_products(centred: Tensor, shift: Tensor, block_dims: int, exact: bool) -> Tensor | None:
    """The map by scaling and squaring, or None if the spectrum is too wide for that to pay."""
    # The eigenvalues' root mean square rules out most wide spectra more cheaply than their ends.
    typical = frobenius_norm(centred).max().item() / centred.shape[-1] ** 0.5
    if typical > 0.3 * exponential.WIDEST:
        return None
    bottom, top = spectrum_ends(centred, max(typical, 1e-3))
    if (span := (top - bottom).max().item()) > exponential.WIDEST:
        return None
    offset = top.reshape(shift.shape).to(shift.device, torch.float32)
    power, trusted = exponential.exponential(centred, offset, span)
    total = diagonal(power).sum(-1, keepdim=True)
    # The estimate can miss a lone eigenvalue beyond the rest. One that matters shows here.
    if not 0 < (frobenius_norm(power).square() / total[..., 0]).max().item() <= trusted:
        return None
    share = _weights(total.log() + (shift + offset), block_dims, power.dtype, exact).to(total.dtype)
    return plus_adjoint(power).mul_((share / (2 * total)).unsqueeze(-1))


def _by_eigenvalues(
    score: Tensor, centred: Tensor, shift: Tensor, block_dims: int, exact: bool
) -> Tensor:
    dtype, (values, vectors) = centred.dtype, eigh(centred)
    norm, eps = values.abs().max().item() if values.numel() else 0, torch.finfo(dtype).eps
    # Directions far below the top have no weight that rounding would keep.
    window = 7 - math.log(eps) + 1e4 * eps * norm
    if score.shape[-1] >= _DROPPING_SIZE:
        kept = int((values >= values[..., -1:] - window).sum(-1).max())
        values, vectors = values[..., -kept:], vectors[..., -kept:]
    if dtype != score.dtype and norm > _SINGLE_PRECISION_NORM:
        # The kept directions span the right space, so only their small problem is solved again.
        shift, basis = shift + values[..., -1:], vectors.to(score.dtype)
        values, turn = eigh(basis.mH @ (score @ basis - basis * shift.unsqueeze(-1)))
        vectors = vectors @ turn.to(dtype)
    return compose(_weights(values + shift, block_dims, dtype, exact).to(dtype.to_real()), vectors)


def inverse_mirror_map(
    matrix: Tensor, max_trace: float = 1.0, block_dims: int = 0, *, exact_trace: bool = False
) -> Tensor:
    """The score ``log(X) - log(max_trace - tr X) I`` of a strictly feasible ``X``.

    Args:
        matrix: ``(*batch, *blocks, n, n)``, positive definite, with a trace below the bound.
        max_trace: The bound on the trace.
        block_dims: How many of the last leading dimensions are blocks that share one bound.
        exact_trace: The trace equals the bound, and the score is ``log(X / max_trace)``.

    Returns:
        The Hermitian score that `mirror_map` takes to ``matrix``, in the same shape.

    Raises:
        ValueError: If ``matrix`` is not square, finite and strictly feasible, or an option is
            out of range.
        TypeError: If a tensor is neither floating point nor complex.

    Examples:
        >>> inverse_mirror_map(torch.tensor([[0.75]])).exp()
        tensor([[3.]])
    """
    check_matrices("matrix", matrix, block_dims, max_trace)
    values, vectors = eigh(hermitian_part(matrix) / max_trace)
    weights = with_slack(pool(values, block_dims))
    if exact_trace:
        if (weights[..., :-1] <= 0).any() or (weights[..., -1].abs() > tolerance(matrix)).any():
            raise ValueError(
                f"only a positive definite matrix with a trace of {max_trace:g} has a score"
            )
        return compose(values.log(), vectors)
    if (weights <= 0).any():
        raise ValueError(
            "only a positive definite matrix with a trace below max_trace has a score; found a "
            f"smallest eigenvalue of {values.min().item() * max_trace:.3g} and a trace of "
            f"{(1 - weights[..., -1].min().item()) * max_trace:.6g} for max_trace={max_trace:g}"
        )
    return score_from_weights(weights, vectors)


def score_from_weights(weights: Tensor, vectors: Tensor) -> Tensor:
    """The score of the matrix with these eigenvectors and pooled weights, the slack last."""
    logs = weights.log()
    return compose((logs[..., :-1] - logs[..., -1:]).reshape(vectors.shape[:-1]), vectors)

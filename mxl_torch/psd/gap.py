"""A certificate of optimality over the feasible set."""

from torch import Tensor

from mxl_torch.psd.blocks import check_matrices, inner, pool
from mxl_torch.psd.spectral import eigh, hermitian_part


def optimality_gap(
    matrix: Tensor,
    gradient: Tensor,
    max_trace: float = 1.0,
    block_dims: int = 0,
    *,
    exact_trace: bool = False,
) -> Tensor:
    """The Frank-Wolfe gap ``max tr(G (X - S))`` over feasible ``S``, for a loss gradient ``G``.

    A convex loss at ``matrix`` is at most this far above its minimum. The gradient must be that
    of the whole loss, not of a minibatch. For a payoff, pass minus its gradient.

    Args:
        matrix: ``(*batch, *blocks, n, n)``, the point ``X``. It is taken to be feasible.
        gradient: The loss's gradient there, of the same shape.
        max_trace: The bound on the trace.
        block_dims: How many of the last leading dimensions are blocks that share one bound.
        exact_trace: A feasible matrix has a trace of exactly ``max_trace``.

    Returns:
        ``(*batch,)`` real values, one for each bound.

    Raises:
        ValueError: If the tensors are not square, finite and of one shape, or an option is out of
            range.
        TypeError: If a tensor is neither floating point nor complex.

    Examples:
        >>> import torch
        >>> optimality_gap(torch.eye(2) / 4, torch.diag(torch.tensor([-1.0, 1.0])))
        tensor(1.)
    """
    check_matrices("matrix", matrix, block_dims, max_trace)
    check_matrices("gradient", gradient, block_dims)
    if gradient.shape != matrix.shape:
        raise ValueError(
            f"gradient has shape {tuple(gradient.shape)}, but matrix has {tuple(matrix.shape)}"
        )
    gradient = hermitian_part(gradient)
    lowest = pool(eigh(gradient)[0], block_dims).amin(-1)
    return inner(gradient, matrix, block_dims) - max_trace * (
        lowest if exact_trace else lowest.clamp_max(0)
    )

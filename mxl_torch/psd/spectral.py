"""Eigendecomposition and norms of Hermitian matrices, made safe for low precision."""

import functools
import math
from contextlib import AbstractContextManager, nullcontext

import torch
from torch import Tensor

from mxl_torch.psd.blocks import check_matrices


def working_dtype(dtype: torch.dtype) -> torch.dtype:
    """``dtype``, widened to at least single precision."""
    return torch.promote_types(dtype, torch.float32)


def without_autocast(like: Tensor) -> AbstractContextManager[object]:
    """Full precision on ``like``'s device. The meta device knows nothing of autocast."""
    if like.is_meta or not torch.is_autocast_enabled(like.device.type):
        return nullcontext()
    return torch.autocast(like.device.type, enabled=False)


def widest_dtype(like: Tensor) -> torch.dtype:
    """The most precise dtype of ``like``'s kind on its device. MPS has no double precision."""
    widest = torch.float32 if like.device.type == "mps" else torch.float64
    return torch.promote_types(like.dtype, widest)


def plus_adjoint(matrix: Tensor) -> Tensor:
    """``M + M^H``. A large matrix is transposed in strips, which stay in the cache."""
    if matrix.shape[-1] < 1024:
        return matrix + matrix.mH
    strips = zip(matrix.split(256, -1), matrix.split(256, -2), strict=True)
    return torch.cat([columns + rows.mH for columns, rows in strips], -1)


def hermitian_part(matrix: Tensor, sign: int = 1) -> Tensor:
    """``sign * (M + M^H) / 2`` in at least single precision, halved first against overflow."""
    return plus_adjoint(matrix.to(working_dtype(matrix.dtype)) * (0.5 * sign))


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """``torch.linalg.eigh``, retried in double precision when it fails.

    Single precision can fail to converge on low-rank input (pytorch#94772), and MPS has neither
    the routine nor double precision, so there the retry runs on the CPU.
    """
    try:
        values, vectors = torch.linalg.eigh(matrix)
        if math.isfinite(values.sum().item()):
            return values, vectors
    except (torch.linalg.LinAlgError, NotImplementedError):
        pass
    retry = matrix.cpu() if matrix.device.type == "mps" else matrix
    values, vectors = torch.linalg.eigh(retry.to(widest_dtype(retry)))
    return values.to(matrix.real), vectors.to(matrix)


def compose(values: Tensor, vectors: Tensor) -> Tensor:
    """The exactly Hermitian matrix with these eigenvalues and eigenvectors."""
    return plus_adjoint((vectors * (0.5 * values).unsqueeze(-2)) @ vectors.mH)


@functools.lru_cache(maxsize=32)
def probes(size: int, count: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Fixed orthonormal random rows, the same in every process; the global generator is unused."""
    generator = torch.Generator("cpu").manual_seed(0)
    drawn = torch.randn(size, count, generator=generator, dtype=torch.float32, device="cpu")
    return torch.linalg.qr(drawn).Q.T.contiguous().to(device, dtype)


def spectral_norm(matrix: Tensor) -> Tensor:
    """Estimate the spectral norm of Hermitian ``(..., n, n)`` from below, by power iteration.

    An exact norm would cost over half an eigendecomposition. The matrix is scaled to a norm
    between ``1 / sqrt(n)`` and ``sqrt(2 n)``, which keeps its powers within floating-point range.
    """
    size, tiny = matrix.shape[-1], torch.finfo(matrix.dtype).tiny
    power = probes(size, min(size, 4) if size < 128 else 1, matrix.dtype, matrix.device)
    if _is_lone(matrix) and 1e-12 < (norm := frobenius_norm(matrix).item()) < 1e12:
        # The usual case needs no scaled copy.
        square, vector = matrix.view(size, size), power[0]
        for _ in range(6):
            last, vector = vector, vector.addmv(square, vector, beta=0, alpha=1 / norm)
        ratio = math.sqrt(vector.dot(vector).item() / max(tiny, last.dot(last).item()))
        return matrix.new_full(matrix.shape[:-2], ratio * norm, dtype=widest_dtype(matrix))
    largest = as_real(matrix).abs().amax((-2, -1), keepdim=True).clamp_min_(tiny)
    unit = matrix * (size**-0.5 / largest)
    for _ in range(5):
        power = power @ unit
    growth = frobenius_norm(power @ unit) / frobenius_norm(power).clamp_min_(tiny)
    return growth.to(widest_dtype(growth)) * size**0.5 * largest[..., 0, 0]


def spectrum_ends(matrix: Tensor, scale: float) -> tuple[Tensor, Tensor]:
    """Estimate the least and largest eigenvalue from the inside, to a few per cent of their gap.

    They are the Rayleigh-Ritz values of a few powers, for matrices of trace 0 whose eigenvalues
    have about this ``scale``.
    """
    size = matrix.shape[-1]
    stack = matrix.reshape(-1, size, size)
    powers = [probes(size, 8, matrix.dtype, matrix.device).expand(len(stack), -1, -1)]
    for _ in range(7):
        powers.append(torch.baddbmm(powers[-1], powers[-1], stack, beta=0, alpha=1 / scale))
    rows = as_real(torch.stack(powers, 1).flatten(2)).cpu().double()
    gram = rows.bmm(rows.mT)[:, :-1]
    unit = (gram.diagonal(0, 1, 2) + 1e-30)[..., None] ** -0.5
    values, vectors = torch.linalg.eigh(unit * gram[..., :-1] * unit.mT)
    # Combinations that are mere rounding noise are dropped.
    basis = unit * vectors * values.where(values > 1e-9, torch.inf)[:, None] ** -0.5
    ritz = scale * torch.linalg.eigvalsh(basis.mT @ gram[..., 1:] @ basis)
    return ritz[:, 0], ritz[:, -1]


def _is_lone(matrix: Tensor) -> bool:
    """Whether this is one large real matrix, where plain BLAS beats torch's batched routines."""
    size = matrix.shape[-1]
    plain = matrix.is_contiguous() and not matrix.is_complex()
    return plain and size >= 128 and matrix.numel() == size**2


def as_real(matrix: Tensor) -> Tensor:
    """Real and imaginary parts side by side; torch's complex norms are several times slower."""
    return torch.view_as_real(matrix.resolve_conj()).flatten(-2) if matrix.is_complex() else matrix


def frobenius_norm(matrix: Tensor) -> Tensor:
    """The Frobenius norm of each matrix."""
    if _is_lone(matrix):
        flat = matrix.view(-1)
        return flat.dot(flat).sqrt().view(matrix.shape[:-2])
    return torch.linalg.vector_norm(as_real(matrix), dim=(-2, -1))


def factor(matrix: Tensor) -> Tensor:
    """A square ``L`` with ``L^H L = matrix``, rows ordered by decreasing eigenvalue.

    Unlike Cholesky, this takes singular matrices and ones that rounding made slightly indefinite.

    Args:
        matrix: ``(..., n, n)``, real or complex. Negative eigenvalues count as zero.

    Returns:
        ``(..., n, n)`` factors, in at least single precision.

    Raises:
        ValueError: If ``matrix`` is not square or not finite.
        TypeError: If a tensor is neither floating point nor complex.

    Examples:
        >>> root = factor(torch.tensor([[0.0, 0.0], [0.0, 4.0]]))
        >>> (root.T @ root).tolist()
        [[0.0, 0.0], [0.0, 4.0]]
    """
    check_matrices("matrix", matrix)
    values, vectors = eigh(hermitian_part(matrix))
    return (vectors * values.clamp_min(0).sqrt().unsqueeze(-2)).mH.flip(-2)

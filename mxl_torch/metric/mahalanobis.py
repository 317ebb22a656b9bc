"""A learnable squared Mahalanobis distance."""

from typing import Any

import torch
from torch import Tensor, nn

from mxl_torch._inputs.arrays import check_count
from mxl_torch.psd.blocks import check_positive
from mxl_torch.psd.spectral import without_autocast, working_dtype


class Mahalanobis(nn.Module):
    """Squared distances ``(x - y)^H M (x - y)`` for a PSD parameter ``matrix`` that `MXL` trains.

    It starts as a multiple of the Euclidean distance, strictly inside the trace bound. It also
    serves as the ``distance=`` of pytorch-metric-learning's losses and miners. Those that are
    defined on angles, such as ArcFace, measure them under ``M``, as they do with `Cosine`.

    Args:
        dim: The length of a signature.
        max_trace: The trace bound. `param_groups` passes it on; otherwise give `MXL` the same one.
            Without it the start is inside a bound of 1, and the optimizer's own bound applies.
        device: Where the matrix is kept.
        dtype: The matrix's type, which may be complex.

    Raises:
        ValueError: ``dim`` or ``max_trace`` is not positive.

    Examples:
        >>> Mahalanobis(2, max_trace=3.0)(torch.tensor([[0.0, 0.0], [3.0, 4.0]])).tolist()
        [[0.0, 25.0], [25.0, 0.0]]
    """

    # What pytorch-metric-learning asks of a distance, with the last four methods.
    is_inverted = False
    normalize_embeddings = False

    def __init__(
        self,
        dim: int,
        *,
        max_trace: float | None = None,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.dim, self.max_trace = check_count("dim", dim), max_trace
        if max_trace is not None:
            check_positive("max_trace", max_trace)
        self.matrix = nn.Parameter(torch.empty(dim, dim, device=device, dtype=dtype))
        self.reset_parameters()

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Return to the matrix whose score is zero."""
        self.matrix.zero_().diagonal().fill_((self.max_trace or 1.0) / (self.dim + 1))

    def psd_options(self) -> dict[str, dict[str, Any]]:
        """The PSD parameters and their group options, for `param_groups`."""
        return {"matrix": {} if self.max_trace is None else {"max_trace": self.max_trace}}

    def extra_repr(self) -> str:
        return f"{self.dim}, max_trace={self.max_trace}"

    def forward(self, batch: Tensor, other: Tensor | None = None) -> Tensor:
        """The squared distances between all rows.

        Args:
            batch: ``(B, dim)`` rows.
            other: ``(C, dim)`` rows; by default, the batch itself.

        Returns:
            ``(B, C)`` squared distances.

        Raises:
            ValueError: A batch has another shape.
        """
        # Expanding the square cancels digits, so work near the origin and not in half precision.
        with without_autocast(batch):
            left, matrix = self._operands(batch)
            centre = left.detach().mean(0) if len(left) else 0
            left = left - centre
            if other is None or other is batch:
                products = (left.conj() @ matrix @ left.T).real
                norms = products.diagonal()
                return torch.add(norms[:, None] + norms, products, alpha=-2).clamp_min(0)
            right = self._operands(other)[0].to(left.dtype) - centre
            products = (left.conj() @ matrix @ right.T).real
            norms = _quadratic(left, matrix)[:, None] + _quadratic(right, matrix)
            return torch.add(norms, products, alpha=-2).clamp_min(0)

    def pairwise_distance(self, batch: Tensor, other: Tensor) -> Tensor:
        """The ``(B,)`` squared distances between corresponding rows of two ``(B, dim)`` batches."""
        with without_autocast(batch):
            return _quadratic(*self._operands(batch - other)).clamp_min(0)

    def distance_from_identity(self) -> Tensor:
        """``|M - I|^2`` in the Frobenius norm: the paper's regulariser, to be given a weight."""
        identity = torch.eye(self.dim, device=self.matrix.device, dtype=self.matrix.dtype)
        return (self.matrix - identity).abs().square().sum()

    def _operands(self, batch: Tensor) -> tuple[Tensor, Tensor]:
        if batch.ndim != 2 or batch.shape[1] != self.dim:
            raise ValueError(f"expected a batch of shape (B, {self.dim}), got {tuple(batch.shape)}")
        dtype = working_dtype(torch.promote_types(batch.dtype, self.matrix.dtype))
        return batch.to(dtype), self.matrix.to(dtype)

    def compute_mat(self, batch: Tensor, other: Tensor | None = None) -> Tensor:
        """`forward`, under pytorch-metric-learning's name."""
        return self.forward(batch, other)

    def margin(self, first: Tensor, second: Tensor) -> Tensor:
        """By how much the first distances exceed the second, for pytorch-metric-learning."""
        return first - second

    def smallest_dist(self, *args: Any, **kwargs: Any) -> Any:
        """``torch.min``, for pytorch-metric-learning."""
        return torch.min(*args, **kwargs)

    def largest_dist(self, *args: Any, **kwargs: Any) -> Any:
        """``torch.max``, for pytorch-metric-learning."""
        return torch.max(*args, **kwargs)


def _for_library(owner: nn.Module, name: str, module: nn.Module | None) -> nn.Module | None:
    """What a loss or miner of pytorch-metric-learning keeps of our module. Others keep the same."""
    is_asked = name == "distance" and hasattr(type(owner), "get_default_distance")
    if not (is_asked and isinstance(module, Mahalanobis)):
        return None
    from mxl_torch.metric.library_distances import distance_for

    return distance_for(owner, module)


# That library asks a distance for nothing as it takes it, so only torch can tell who does.
nn.modules.module.register_module_module_registration_hook(_for_library)  # type: ignore[arg-type]


def _quadratic(rows: Tensor, matrix: Tensor) -> Tensor:
    return (rows.conj() @ matrix * rows).real.sum(1)

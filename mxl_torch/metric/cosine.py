"""A learnable cosine distance."""

import torch
from torch import Tensor

from mxl_torch.metric.mahalanobis import Mahalanobis
from mxl_torch.psd.blocks import check_positive
from mxl_torch.psd.spectral import without_autocast


class Cosine(Mahalanobis):
    """Distances ``(1 - similarity) / temperature`` for a PSD ``matrix`` that `MXL` trains.

    The similarity is ``x^H M y / sqrt(x^H M x * y^H M y)``, or its real part: the cosine of the
    angle between two rows once both are multiplied by a square root of ``M``. It starts as the
    plain cosine. A row of zeros has a similarity of 0 to every row. Use it wherever you would use
    `Mahalanobis`.

    A loss or miner of pytorch-metric-learning sees it on the scale of its own default distance:
    as a similarity from -1 to 1, or as the distance between unit vectors. Those have their own
    temperatures and margins, so they do not use ``temperature``.

    Args:
        dim: The length of a signature.
        temperature: What the distances are divided by. The scale of ``M`` cancels out, so this,
            and not the trace bound, sets how sharply a loss tells near from far.
        max_trace: The trace bound, as in `Mahalanobis`.
        device: Where the matrix is kept.
        dtype: The matrix's type.

    Raises:
        ValueError: ``dim``, ``temperature`` or ``max_trace`` is not positive.

    Examples:
        >>> Cosine(2, temperature=0.5)(torch.tensor([[3.0, 0.0], [0.0, 4.0]])).round().tolist()
        [[0.0, 2.0], [2.0, 0.0]]
    """

    normalize_embeddings = True

    def __init__(
        self,
        dim: int,
        *,
        temperature: float = 0.05,
        max_trace: float | None = None,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(dim, max_trace=max_trace, device=device, dtype=dtype)
        check_positive("temperature", temperature)
        self.temperature = temperature

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, temperature={self.temperature}"

    def forward(self, batch: Tensor, other: Tensor | None = None) -> Tensor:
        """The distances between all rows.

        Args:
            batch: ``(B, dim)`` rows.
            other: ``(C, dim)`` rows; by default, the batch itself.

        Returns:
            ``(B, C)`` distances, from 0 to ``2 / temperature``.
        """
        with without_autocast(batch):
            if other is None or other is batch:
                # Scaling the products, and not the rows, saves the backward pass a matrix product.
                rows, matrix = self._operands(batch)
                products = (rows.conj() @ matrix @ rows.T).real
                scale = _inverse_lengths(products.diagonal())
                return self._distance(products * scale * scale[:, None])
            mapped = self._unit(batch)[1]
            return self._distance((mapped @ self._unit(other)[0].to(mapped.dtype).T).real)

    def pairwise_distance(self, batch: Tensor, other: Tensor) -> Tensor:
        """The ``(B,)`` distances between the corresponding rows of two ``(B, dim)`` batches."""
        with without_autocast(batch):
            return self._distance((self._unit(batch)[1] * self._unit(other)[0]).real.sum(1))

    def _unit(self, batch: Tensor) -> tuple[Tensor, Tensor]:
        """Each row ``x`` scaled so that ``x^H M x`` is 1, and its ``x^H M``."""
        rows, matrix = self._operands(batch)
        mapped = rows.conj() @ matrix
        scale = _inverse_lengths((mapped * rows).real.sum(1, keepdim=True))
        return rows * scale, mapped * scale

    def _distance(self, similarity: Tensor) -> Tensor:
        return ((1 - similarity) / self.temperature).clamp_min(0)


def _inverse_lengths(squares: Tensor) -> Tensor:
    return squares.masked_fill(squares <= 0, torch.inf).rsqrt()

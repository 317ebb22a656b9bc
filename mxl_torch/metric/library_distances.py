"""pytorch-metric-learning's own distances, with lengths and angles measured under a learned matrix.

That library's losses check the class of their distance, and their margins suit its scale. So a loss
that is given one of our modules gets one of these in its place. This file is imported only then.
"""

from typing import TYPE_CHECKING, Any

import torch
from pytorch_metric_learning import distances
from torch import Tensor, nn

from mxl_torch.psd.spectral import without_autocast, working_dtype

if TYPE_CHECKING:
    from mxl_torch.metric.mahalanobis import Mahalanobis

# These are defined on angles alone. The others take a squared distance too.
_ON_ANGLES = {
    *("AngularMiner", "CircleLoss", "DistanceWeightedMiner", "DynamicSoftMarginLoss"),
    *("FastAPLoss", "HistogramLoss", "InstanceLoss", "LargeMarginSoftmaxLoss", "ManifoldLoss"),
    *("NormalizedSoftmaxLoss", "PNPLoss", "ProxyAnchorLoss", "RegularFaceRegularizer"),
    *("SmoothAPLoss", "SoftTripleLoss", "SparseCentersRegularizer", "TupletMarginLoss"),
}
# These take their products themselves, so the matrix would get no gradient.
_WITHOUT_DISTANCES = {
    *("AngularLoss", "P2SGradLoss"),
    *("SignalToNoiseRatioContrastiveLoss", "ThresholdConsistentMarginLoss"),
}


def distance_for(owner: Any, learned: "Mahalanobis") -> nn.Module:
    """What a loss or a miner of that library should hold, once it is given this module."""
    kinds = {kind.__name__ for kind in type(owner).__mro__}
    if kinds & _WITHOUT_DISTANCES:
        raise TypeError(
            f"{type(owner).__name__} compares the embeddings in a way of its own, so it cannot "
            f"train a {type(learned).__name__}; choose another loss"
        )
    if not (learned.normalize_embeddings or kinds & _ON_ANGLES):
        return learned
    usual = owner.get_default_distance()
    return Similarity(learned) if usual.is_inverted else Chord(learned, power=usual.power)


class _UnderMatrix(nn.Module):
    """It shares the matrix of the module that it stands for, which is ``learned``."""

    learned: "Mahalanobis"

    def __init__(self, learned: "Mahalanobis", **options: Any) -> None:
        super().__init__(**options)
        vars(self)["learned"] = learned  # no sub-module, so that a state dict has the matrix once
        self.matrix = learned.matrix

    def psd_options(self) -> dict[str, dict[str, Any]]:
        return self.learned.psd_options()

    def get_norm(self, embeddings: Tensor, dim: int = 1, keepdim: bool = False) -> Tensor:
        lengths = _root(self._squares(embeddings.movedim(dim, -1)))
        return lengths.unsqueeze(dim) if keepdim else lengths

    def normalize(self, embeddings: Tensor, dim: int = 1) -> Tensor:
        return embeddings / self.get_norm(embeddings, dim, keepdim=True).clamp_min(1e-12)

    def _mapped(self, rows: Tensor) -> Tensor:
        """Times the matrix, scaled to start as the identity, since some losses use the lengths."""
        matrix = self.matrix.real.to(working_dtype(rows.dtype))
        with without_autocast(rows):
            return rows.to(matrix.dtype) @ matrix / matrix.diagonal().mean()

    def _squares(self, rows: Tensor) -> Tensor:
        return (self._mapped(rows) * rows).sum(-1)

    def _products(self, rows: Tensor, others: Tensor) -> Tensor:
        with without_autocast(rows):
            return (mapped := self._mapped(rows)) @ others.to(mapped.dtype).mT


class Similarity(_UnderMatrix, distances.CosineSimilarity):
    """The cosine, from -1 to 1."""

    def compute_mat(self, rows: Tensor, others: Tensor) -> Tensor:
        return self._products(rows, others).clamp(-1, 1)

    def pairwise_distance(self, rows: Tensor, others: Tensor) -> Tensor:
        return (self._mapped(rows) * others).sum(1)


class Chord(_UnderMatrix, distances.LpDistance):
    """The distance between rows that are scaled to a length of 1, from 0 to 2."""

    def compute_mat(self, rows: Tensor, others: Tensor) -> Tensor:
        squares = self._squares(rows)[:, None] + self._squares(others)
        return _root(squares - 2 * self._products(rows, others))

    def pairwise_distance(self, rows: Tensor, others: Tensor) -> Tensor:
        return self.get_norm(rows - others)


def _root(squares: Tensor) -> Tensor:
    """With a gradient of 0 at 0, where the square root has none."""
    return torch.where(is_zero := squares <= 0, 0, squares.masked_fill(is_zero, 1).sqrt())

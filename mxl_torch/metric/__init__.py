"""Metric learning: the distance modules, their losses, `fit`, and the `Metric` that it returns."""

from mxl_torch.metric.cosine import Cosine
from mxl_torch.metric.fitting import fit
from mxl_torch.metric.learned import Metric, load
from mxl_torch.metric.losses import neighbour_loss, precision_loss, rank_loss, triplet_loss
from mxl_torch.metric.mahalanobis import Mahalanobis

__all__ = [
    "Cosine",
    "Mahalanobis",
    "Metric",
    "fit",
    "load",
    "neighbour_loss",
    "precision_loss",
    "rank_loss",
    "triplet_loss",
]

"""Metric learning: the distance modules, their losses, `fit`, and the `Metric` that it returns."""

from typing import TYPE_CHECKING, Any

from mxl_torch.metric.cosine import Cosine
from mxl_torch.metric.learned import Metric, load
from mxl_torch.metric.losses import neighbour_loss, precision_loss, rank_loss, triplet_loss
from mxl_torch.metric.mahalanobis import Mahalanobis
from mxl_torch.metric.refitting import Refit

if TYPE_CHECKING:
    from mxl_torch.metric.fitting import fit

__all__ = [
    "Cosine",
    "Mahalanobis",
    "Metric",
    "Refit",
    "fit",
    "load",
    "neighbour_loss",
    "precision_loss",
    "rank_loss",
    "triplet_loss",
]


def __getattr__(name: str) -> Any:
    """`fit` loads on first use: its optimizer's imports take as long as torch's own."""
    if name != "fit":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from mxl_torch.metric.fitting import fit

    return fit


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})

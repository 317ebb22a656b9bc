"""Metric learning: the distance modules, their losses, `fit`, and the `Metric` that it returns."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mxl_torch.metric.cosine import Cosine
from mxl_torch.metric.learned import Metric, load
from mxl_torch.metric.losses import neighbour_loss, precision_loss, rank_loss, triplet_loss
from mxl_torch.metric.mahalanobis import Mahalanobis

if TYPE_CHECKING:
    from mxl_torch.metric.fitting import fit
    from mxl_torch.metric.refitting import Refit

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
    """What trains loads on first use: its optimizer's imports take as long as torch's own."""
    module = {"fit": "fitting", "Refit": "refitting"}.get(name)
    if module is None:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{module}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})

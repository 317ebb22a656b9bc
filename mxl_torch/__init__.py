"""Matrix exponential learning: positive-semidefinite matrices under a trace bound, in PyTorch.

Names load on first use, so `MXL` needs torch alone and the command line starts without it.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mxl_torch._migrations import names as _names

if TYPE_CHECKING:
    from mxl_torch.comparison import compare
    from mxl_torch.metric import (
        Cosine,
        Mahalanobis,
        Metric,
        fit,
        load,
        neighbour_loss,
        precision_loss,
        rank_loss,
        triplet_loss,
    )
    from mxl_torch.optim import MXL, param_groups
    from mxl_torch.retrieval import Index, evaluate, find_duplicates

__version__ = "0.4.0"
__all__ = [
    "MXL",
    "Cosine",
    "Index",
    "Mahalanobis",
    "Metric",
    "compare",
    "evaluate",
    "find_duplicates",
    "fit",
    "load",
    "neighbour_loss",
    "param_groups",
    "precision_loss",
    "rank_loss",
    "triplet_loss",
]

_MODULES = {
    "MXL": "optim",
    "param_groups": "optim",
    "Cosine": "metric",
    "Mahalanobis": "metric",
    "Metric": "metric",
    "fit": "metric",
    "load": "metric",
    "neighbour_loss": "metric",
    "precision_loss": "metric",
    "rank_loss": "metric",
    "triplet_loss": "metric",
    "Index": "retrieval",
    "evaluate": "retrieval",
    "find_duplicates": "retrieval",
    "compare": "comparison",
}

_names.install()


def __getattr__(name: str) -> Any:
    if name in ("comparison", "data", "games", "metric", "optim", "psd", "retrieval"):
        return import_module(f"{__name__}.{name}")
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})

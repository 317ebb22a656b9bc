"""How a `Metric` is found. Start with `pipeline`, which has the stages in order."""

from mxl_torch.metric.fitting.api import fit

__all__ = ["fit"]

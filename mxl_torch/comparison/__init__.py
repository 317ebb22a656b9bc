"""Did the metric gain? One search under plain and learned distance, as figures and as a page."""

from mxl_torch.comparison.comparing import Comparison, compare

__all__ = ["Comparison", "compare"]

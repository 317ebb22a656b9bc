"""Where stored pickles of `Metric.to_module` look for its stages."""

from mxl_torch._maps.stages import Affine, Evidence, Gaussians, Unit

__all__ = ["Affine", "Evidence", "Gaussians", "Unit"]

"""Dead features: those that vary by less than the signatures' precision.

A network's output can have features that are zero but for rounding. A metric that scaled them up
like the others would move its points whenever a query is rounded differently.
"""

import numpy as np

from mxl_torch._inputs.arrays import Array

# Signatures of so many features are taken for a network's, whatever type they were saved in. Each
# value is then a long sum in single precision, and is off by about this share of a usual feature.
_WIDE, _NETWORK_PRECISION = 64, 1e-5
_NO_UNIT = 1e-24  # no two units of a table are so far apart


def below_precision(spreads: Array, single: bool) -> Array:
    """Which of the features' spreads are too small beside the others to be more than rounding.

    A table's units may differ widely, so its limit is that of its type, ``single`` or double.
    """
    varying = spreads[(spreads > 0) & np.isfinite(spreads)]
    if not len(varying):
        return spreads <= 0
    if len(spreads) >= _WIDE:
        return spreads < _NETWORK_PRECISION * np.quantile(varying, 0.75, method="lower")
    usual = np.quantile(varying, 0.5, method="lower")
    return spreads < max(_epsilon(single) * usual, _NO_UNIT * varying.max())


def dead_features(means: Array, spreads: Array, single: bool) -> Array:
    """Which features are constant, or constant but for rounding."""
    jitter = max(_epsilon(single), 1e-12) * np.abs(means)
    return below_precision(spreads, single) | (spreads <= jitter)


def is_single(sample: Array) -> bool:
    """Whether these rows have the values of single precision, whatever their type is now."""
    with np.errstate(over="ignore"):
        return bool((sample.astype(np.float32) == sample).all() and (sample % 1).any())


def _epsilon(single: bool) -> float:
    return float(np.finfo(np.float32 if single else np.float64).eps)

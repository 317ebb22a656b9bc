"""The distances within which given shares of the non-matching pairs fall."""

from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from mxl_torch._runtime.arguments import argument


class Thresholds(NamedTuple):
    """Rising shares of pairs, and the distance for each. Both are empty if none could be told."""

    rates: list[float]
    distances: list[float]


def threshold(thresholds: Thresholds | None, rate: Any) -> float:
    """The distance for a rate, between those that are known."""
    if isinstance(rate, bool) or not isinstance(rate, Real) or not 0 < float(rate) < 1:
        raise ValueError(f"the rate must be a share between 0 and 1, such as 1e-3; got {rate!r}")
    if thresholds is None:
        raise ValueError(
            "this metric has no thresholds, as when nothing was held "
            "out, or partial_fit has changed it since; fit it again, without "
            f"{argument('holdout', 'none')}, or give from_module labelled data"
        )
    rates, distances = thresholds
    if not rates or not rates[0] * (1 - 1e-9) <= float(rate) <= rates[-1]:
        known = f"rates from {rates[0]:.2g} to {rates[-1]:.2g}" if rates else "no rate"
        raise ValueError(
            f"the held-out data supports {known}, and not {float(rate):g}; "
            "a lower rate needs a fit on more rows, and above all more classes"
        )
    return float(np.interp(np.log(float(rate)), np.log(rates), distances))

"""How sure a mean over queries is. `fit`, `compare` and `evaluate` all ask here.

The scores of one class, or of one group, rise and fall together. Its queries are therefore one
*draw*, and counting them one by one would make a mean look surer than it is.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from mxl_torch._inputs.arrays import Array

# Fewer classes or groups than this are no sample of anything, and are taken as fixed.
_LEAST_DRAWS = 4
_NORMAL = 1.959964  # the normal distribution's 97.5% point


class Gain(NamedTuple):
    """How much a score rose, as a fraction, with the ends of its 95% interval.

    Attributes:
        value: The learned distance's score less the plain one's.
        low: The interval's lower end. If it is above 0, the gain is more than chance.
        high: Its upper end.
    """

    value: float
    low: float
    high: float


def standard_error(values: Array, draws: Array | None = None) -> float:
    """That of the values' mean. ``draws`` numbers each value's draw; by default it is its own."""
    if draws is None:
        return float(values.std() / max(1, len(values) - 1) ** 0.5)
    sums = np.bincount(np.unique(draws, return_inverse=True)[1], values - values.mean())
    return float(sums.std() * len(sums) / len(values) / max(1, len(sums) - 1) ** 0.5)


def are_draws(numbers: Array | None) -> bool:
    """Whether queries share these classes or groups, and there are enough of them to count."""
    return numbers is not None and _LEAST_DRAWS <= len(np.unique(numbers)) < len(numbers)


def mean_gain(gains: Array, shared: Iterable[Array | None]) -> Gain:
    """The mean of each query's gain. ``shared`` has the queries' classes, their groups, or both.

    The interval is the widest that any way of counting the draws gives.
    """
    ways = [np.arange(len(gains)), *(draws for draws in shared if are_draws(draws))]
    margin = max(
        _student(len(np.unique(draws)) - 1) * standard_error(gains, draws)
        for draws in ways
        if draws is not None
    )
    value, margin = float(gains.mean()), margin if len(gains) > 1 else 2
    return Gain(value, max(-1.0, value - margin), min(1.0, value + margin))


def _student(freedom: int) -> float:
    """The 97.5% point of Student's t, by Fisher's series, which is exact enough from 2 on."""
    if freedom < 2:
        return 12.7062
    z = _NORMAL
    terms = (
        (z**3 + z) / 4,
        (5 * z**5 + 16 * z**3 + 3 * z) / 96,
        (3 * z**7 + 19 * z**5 + 17 * z**3 - 15 * z) / 384,
        (79 * z**9 + 776 * z**7 + 1482 * z**5 - 1920 * z**3 - 945 * z) / 92160,
    )
    return z + sum(term / freedom**power for power, term in enumerate(terms, 1))

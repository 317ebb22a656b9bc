"""From the distance to the nearest item to the share of unknown queries that stay farther."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mxl_torch._inputs.arrays import Array

# Fewer classes than this say too little of any others. A rate needs so many stand-ins within it.
LEAST_CLASSES, _LEAST_WITHIN = 8, 3


class Trial(NamedTuple):
    """How near some stand-ins came to other classes.

    ``met`` is as in `StandIns`, and ``weight`` is how much each of their classes counts.
    """

    distances: Array
    classes: Array
    met: float = 1.0
    weight: float = 1.0


@dataclass(frozen=True)
class Confidence:
    """Rising ``distances``, and the share of the unknown queries that come within each.

    Each class counts alike, however many stand-ins it has, since its queries fare alike.
    """

    distances: Array
    shares: Array
    classes: int
    count: int

    @classmethod
    def of(cls, trials: list[Trial]) -> "Confidence":
        every = np.concatenate([np.zeros(1), *(trial.distances for trial in trials)])
        knots = np.unique(every[np.isfinite(every)])
        within, classes = np.zeros(len(knots)), 0.0
        for trial in (trial for trial in trials if len(trial.distances)):
            _, codes, sizes = np.unique(trial.classes, return_inverse=True, return_counts=True)
            order = trial.distances.argsort()
            sums = np.r_[0, (1 / sizes[codes[order]]).cumsum()] / len(sizes)
            shares = sums[trial.distances[order].searchsorted(knots, "right")]
            # Among all classes, a query has more chances of coming near one than among those met.
            within += trial.weight * len(sizes) * (1 - (1 - shares).clip(0) ** (1 / trial.met))
            classes += trial.weight * len(sizes)
        # A new query can be farther than all of them, so the shares stop short of 1.
        count = len(every) - 1
        return cls(knots, within / (classes or 1) * count / (count + 1), int(classes + 1e-9), count)

    @property
    def lowest_rate(self) -> float:
        """Below it, one class or a few stand-ins would decide."""
        return max(1 / (self.classes + 1), _LEAST_WITHIN / max(self.count, 1))

    def __call__(self, distances: Array) -> Array:
        """It falls from 1 to 0 as the distance grows."""
        last, distances = self.distances[-1], distances.astype(np.float64)
        fading = np.divide(last, distances, out=np.ones_like(distances), where=distances > last)
        return (1 - np.interp(distances, self.distances, self.shares)) * fading

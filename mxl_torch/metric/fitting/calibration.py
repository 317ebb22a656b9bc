"""Finding a metric's thresholds on held-out pairs.

The final metric has usually been trained on the held-out rows too, and sets them too far apart. So
each fold's own metric measures its held-out pairs. Those distances are carried over to the final
metric's scale by how the two metrics measure the same training pairs, which both have seen.
"""

from collections.abc import Callable

import numpy as np
import torch

from mxl_torch._inputs.arrays import Array
from mxl_torch._maps.projection import Projection
from mxl_torch.metric.fitting.holdout import Fold
from mxl_torch.metric.fitting.part import Part
from mxl_torch.metric.thresholds import Thresholds

_RATES = [
    *(float(f"{digits}e{power}") for power in range(-6, -1) for digits in (1, 1.5, 2, 3, 5, 7)),
    *(0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9),
]
# The most rows on a side of the held-out pairs, and of the training pairs
_HELD, _TRAINED = 2500, 800
# The largest standard error of a supported rate, as a share of it. The estimate counts each pair at
# both its ends, so the true error is about 0.4, and a factor of 2 is nearly two of those.
_ERROR = 0.6


def calibrated(
    whole: Part, folds: list[Fold], by_fold: list[Projection], final: Projection
) -> Thresholds:
    """The thresholds of the ``final`` metric, given each fold's own."""
    rng, distances, units = np.random.default_rng(whole.seed), [], []
    for fold, projection in zip(folds, by_fold, strict=True):
        held = _Pairs(whole, fold.held.pools, _HELD // len(folds) ** 0.5, rng)
        found = held.distances(projection)
        if not projection.equals(final):
            trained = _Pairs(whole, fold.train.supervision.pools, _TRAINED, rng)
            found = _carried(found, trained.distances(projection), trained.distances(final))
        distances.append(found)
        units.append(held.units(fold.held.units))
    return _supported(np.concatenate(distances), np.concatenate(units, 1))


class _Pairs:
    """The pairs that surely do not match, among a sample of two pools of rows."""

    def __init__(
        self, whole: Part, pools: tuple[Array, Array], most: float, rng: np.random.Generator
    ) -> None:
        self._signatures, self._alike = whole.signatures, pools[0] is pools[1]
        self._left, right = (np.sort(rng.permutation(pool)[: int(most)]) for pool in pools)
        self._right = self._left if self._alike else right
        self._kept = ~whole.supervision.may_match(self._left, self._right)
        self._kept &= (np.less if self._alike else np.not_equal).outer(self._left, self._right)

    def distances(self, projection: Projection) -> Array:
        def points(rows: Array) -> torch.Tensor:
            return torch.from_numpy(projection.roughly(self._signatures[rows]))

        left = points(self._left)
        right = left if self._alike else points(self._right)
        centre = left.mean(0)
        return torch.cdist(left - centre, right - centre).numpy()[self._kept]

    def units(self, units: Callable[[Array], Array]) -> Array:
        """``(2, pairs)``: what each end was held out with."""
        left, right = (units(side).astype(np.int32) for side in (self._left, self._right))
        return np.stack([end[self._kept] for end in np.broadcast_arrays(left[:, None], right)])


def _carried(distances: Array, before: Array, after: Array) -> Array:
    """Scale each distance as the quantile that it is at changes from ``before`` to ``after``."""
    if not len(before):
        return distances
    shares = np.geomspace(min(0.5, 50 / len(before)), 0.9, 12)
    old, new = (np.sort(found)[(shares * len(found)).astype(int)] for found in (before, after))
    ratios = np.divide(new, old, out=np.ones_like(new), where=old > 0)
    return distances * np.interp(distances, old, ratios)


def _supported(distances: Array, units: Array) -> Thresholds:
    """The rates, from the highest down, that enough different units bear witness to.

    The pairs of one class fall within a distance together, so the error is counted by units.
    """
    ordered, totals = np.sort(distances), np.bincount(units.ravel())
    found = Thresholds([], [])
    for rate in reversed(_RATES):
        if (count := int(rate * len(ordered))) < 10:
            break
        # Pairs at one distance are in or out together, and too many must not come in.
        count = int(ordered.searchsorted(ordered[count]))
        if 1.5 * count < rate * len(ordered):
            break
        limit = float(ordered[count - 1] + ordered[count]) / 2
        within = np.flatnonzero(distances <= limit)
        distances, units = distances.take(within), units.take(within, 1)
        counts = np.bincount(units.ravel(), minlength=len(totals))
        if np.linalg.norm(counts - count / len(ordered) * totals) > _ERROR * count:
            break
        found.rates.insert(0, rate)
        found.distances.insert(0, limit)
    return found

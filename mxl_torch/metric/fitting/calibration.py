"""Finding a metric's thresholds, and how near strangers come, from the held-out rows.

The final metric has been trained on those rows too, and sets them too far apart. So each fold's own
metric measures them. Its distances are carried over to the final metric's scale by how the two
measure the same training rows, which both have seen.
"""

import numpy as np
import torch
from torch import Tensor

from mxl_torch._inputs.arrays import Array
from mxl_torch._inputs.sampling import evenly
from mxl_torch._maps.projection import Projection
from mxl_torch._runtime.threads import together
from mxl_torch.metric.fitting.job import Job
from mxl_torch.metric.fitting.splitting import Fold, Split
from mxl_torch.metric.geometry import usual_place
from mxl_torch.metric.thresholds import Thresholds
from mxl_torch.retrieval.naming.calibration import Strangers

# The rates that a metric can have thresholds for
_RATES = [
    *(float(f"{digits}e{power}") for power in range(-6, -1) for digits in (1, 1.5, 2, 3, 5, 7)),
    *(0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9),
]
_HELD, _TRAINED = (
    1500,
    600,
)  # the most rows on a side of the held-out pairs, and of the trained ones
# The largest standard error of a supported rate, as a share of it. The estimate counts each pair at
# both its ends, so the true error is about 0.4, and a factor of 2 is nearly two of those.
_ERROR = 0.6
_SHARES = np.linspace(0.01, 0.99, 50)  # of the strangers, whose distances are kept


def calibrated(
    job: Job, split: Split, points: list[Tensor], final: Projection, seed: int
) -> tuple[Thresholds, Strangers | None]:
    """For the ``final`` metric, given each fold's rows under the fold's own."""

    def of_fold(number: int) -> tuple[tuple[Array, Array], tuple[Array, Array, Array]]:
        fold, own = split.folds[number], points[number]
        trained = np.flatnonzero(np.isin(fold.rows, fold.train.rows))
        after = job.points(final, fold.rows[trained]).to(own.dtype)
        rng = np.random.default_rng([seed, number])
        return (
            _non_matches(split, fold, own, trained, after, rng),
            _nearest_misses(split, fold, own, trained, after, seed),
        )

    pairs, nearest = zip(*together(of_fold, range(len(split.folds))), strict=True)
    thresholds = _supported(*(np.concatenate(parts, -1) for parts in zip(*pairs, strict=True)))
    return thresholds, _strangers(*map(np.concatenate, zip(*nearest, strict=True)))


def _gaps(left: Tensor, right: Tensor) -> Array:
    centre, size = usual_place(left)
    left, right = (((side - centre) / (size or 1)).float() for side in (left, right))
    return (size or 1) * torch.cdist(left, right).numpy().astype(np.float64)


def _non_matches(
    split: Split, fold: Fold, own: Tensor, trained: Array, after: Tensor, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The distances of held-out pairs that do not match, and ``(2, pairs)`` draws of their ends.

    Fresh rows come nearer to each other than to trained ones, so a rate that holds among them holds
    in the deployed search too. Queries that search a gallery are measured against that.
    """
    search, rows = split.search, fold.rows
    rankings = [ranking for side, ranking in fold.rankings.items() if side != "alone"]
    draws = np.where(np.isin(rows, fold.train.rows), len(split.bursts), 0) + search.classes[rows]
    for ranking in rankings:
        draws[ranking.queries] = ranking.draws
    left = np.concatenate([ranking.queries for ranking in rankings])
    is_among_fresh = search.kind in ("labels", "pairs")
    right = left if is_among_fresh else rankings[0].items[:_HELD]
    kept = search.marked(rows[left], rows[right])[1]
    if is_among_fresh:
        kept &= np.less.outer(left, right)
    found = _gaps(own[left], own[right])[kept]
    ends = np.stack([end[kept] for end in np.broadcast_arrays(draws[left, None], draws[right])])

    chosen = rng.permutation(len(trained))[: 2 * _TRAINED]
    one, two = (
        chosen[np.isin(rows[trained[chosen]], pool)][:_TRAINED]
        for pool in (search.queries, search.items)
    )
    if len(one) and len(two):
        apart = search.marked(rows[trained[one]], rows[trained[two]])[1]
        before = _gaps(own[trained[one]], own[trained[two]])[apart]
        found = _carried(found, before, _gaps(after[one], after[two])[apart])
    return found, ends


def _nearest_misses(
    split: Split, fold: Fold, own: Tensor, trained: Array, after: Tensor, seed: int
) -> tuple[Array, Array, Array]:
    """How near the new classes' queries come to a trained item, and their classes.

    The third array has how near trained items come to one of another class, in the final metric.
    """
    items = np.flatnonzero(np.isin(fold.rows[trained], split.search.items))
    classes = split.search.classes[fold.rows[trained[items]]]
    if not (new := fold.rankings.get("new")) or len(np.unique(classes)) < 2:
        return np.zeros(0), np.zeros(0), np.zeros(0)
    before, after = own[trained[items]], after[items]
    scale = (usual_place(after)[1] or 1) / (usual_place(before)[1] or 1)
    strangers = scale * _gaps(own[new.queries], before).min(1)
    chosen = evenly(classes, _TRAINED, seed)
    unlike = np.not_equal.outer(classes[chosen], classes)
    return strangers, new.classes, np.where(unlike, _gaps(after[chosen], after), np.inf).min(1)


def _strangers(distances: Array, classes: Array, trained: Array) -> Strangers | None:
    """Each class counts alike, since its queries fare alike."""
    if not len(distances):
        return None
    _, codes, sizes = np.unique(classes, return_inverse=True, return_counts=True)
    found = np.quantile(distances, _SHARES, weights=1 / sizes[codes], method="inverted_cdf")
    return Strangers(found, np.quantile(trained, _SHARES), np.array([len(sizes)]))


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
    ordered, totals = np.sort(distances), np.bincount(units.ravel(), minlength=1)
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

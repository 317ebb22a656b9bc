"""Finding a metric's thresholds, and the odds of its names, from the held-out rows.

The final metric has been trained on those rows too, and sets them too far apart. So each fold's own
metric measures them. Its distances are carried over to the final metric's scale by how the two
measure the same training rows, which both have seen.
"""

from itertools import chain

import numpy as np
from torch import Tensor

from mxl_torch._inputs.arrays import Array
from mxl_torch._maps.geometry import usual_place
from mxl_torch._maps.projection import Projection
from mxl_torch._runtime.threads import together
from mxl_torch.metric.fitting.job import Job
from mxl_torch.metric.fitting.splitting import Fold, Split
from mxl_torch.metric.thresholds import Thresholds
from mxl_torch.retrieval.naming.calibration import NEW, TRAINED, tables_of
from mxl_torch.retrieval.naming.odds import Odds
from mxl_torch.retrieval.naming.rates import Strangers, amount_of
from mxl_torch.retrieval.naming.trials import Trials, gaps, trials_of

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
# A fold's trials, its strangers' distances and classes, and the amount of items that those met
_Naming = tuple[list[Trials], Array, Array, float]


def calibrated(
    job: Job, split: Split, points: list[Tensor], final: Projection, seed: int
) -> tuple[Thresholds, dict[str, Array]]:
    """For the ``final`` metric, given each fold's rows under the fold's own."""

    def of_fold(number: int) -> tuple[tuple[Array, Array], dict[str, _Naming]]:
        fold, own = split.folds[number], points[number]
        trained = np.flatnonzero(np.isin(fold.rows, fold.train.rows))
        after = job.points(final, fold.rows[trained]).to(own.dtype)
        rng = np.random.default_rng([seed, number])
        scale = (usual_place(after)[1] or 1) / (usual_place(own[trained])[1] or 1)
        return (
            _non_matches(split, fold, own, trained, after, rng),
            _naming(split, fold, own * scale if final.form == "linear" else own),
        )

    pairs, naming = zip(*together(of_fold, range(len(split.folds))), strict=True)
    thresholds = _supported(*(np.concatenate(parts, -1) for parts in zip(*pairs, strict=True)))
    tables: dict[str, Array] = {}
    for kind in (TRAINED, NEW):
        if parts := [one[kind] for one in naming if kind in one]:
            trials, distances, classes, amounts = zip(*parts, strict=True)
            amount = float(np.mean(amounts))
            strangers = Strangers.of(np.concatenate(distances), np.concatenate(classes), amount)
            tables |= tables_of(kind, Odds.of([*chain(*trials)]), strangers)
    return thresholds, tables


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
    found = gaps(own[left], own[right])[kept]
    ends = np.stack([end[kept] for end in np.broadcast_arrays(draws[left, None], draws[right])])

    chosen = rng.permutation(len(trained))[: 2 * _TRAINED]
    one, two = (
        chosen[np.isin(rows[trained[chosen]], pool)][:_TRAINED]
        for pool in (search.queries, search.items)
    )
    if len(one) and len(two):
        apart = search.marked(rows[trained[one]], rows[trained[two]])[1]
        before = gaps(own[trained[one]], own[trained[two]])[apart]
        found = _carried(found, before, gaps(after[one], after[two])[apart])
    return found, ends


def _naming(split: Split, fold: Fold, points: Tensor) -> dict[str, _Naming]:
    """The held-out queries among the items of the trained classes, and among those of new ones."""
    if not (new := fold.rankings.get("new")):
        return {}
    rankings = [fold.rankings[side] for side in ("known", "new") if side in fold.rankings]
    distances = np.concatenate(
        [
            np.where(one.left_out, np.inf, gaps(points[one.queries], points[one.items]))
            for one in rankings
        ]
    )
    asking = np.concatenate([ranking.classes for ranking in rankings])
    is_new = np.arange(len(asking)) >= len(asking) - len(new.queries)
    classes, found = split.search.classes[fold.rows[new.items]], {}
    is_trained = np.isin(fold.rows[new.items], fold.train.rows)
    for kind, items in ((TRAINED, is_trained), (NEW, ~np.isin(classes, classes[is_trained]))):
        rows, among = is_new | (kind == TRAINED), distances[:, items]
        others = np.where(np.equal.outer(new.classes, classes[items]), np.inf, among[is_new])
        found[kind] = (
            trials_of(among[rows], asking[rows], classes[items], is_new[rows]),
            others.min(1, initial=np.inf),
            new.classes,
            amount_of(np.unique(classes[items], return_counts=True)[1]),
        )
    return found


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

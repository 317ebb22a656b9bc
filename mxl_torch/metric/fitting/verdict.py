"""Whether a metric's held-out scores are a gain.

They are if they lead the plain distance's beyond chance, if no side loses, and if the
metric finds far more than it would for shuffled supervision.
"""

import math
from collections.abc import Sequence

import numpy as np
from torch import Tensor

from mxl_torch._inputs.arrays import Array
from mxl_torch.metric.fitting.scoring import BySide, distances, rescaled
from mxl_torch.metric.fitting.splitting import Split
from mxl_torch.retrieval.scoring.intervals import standard_error

# In standard errors: a clear difference; a gain, which is more since the scores chose the settings;
# a lead over shuffled supervision; and a gain so plain that it needs no such lead.
_CLEAR, _GAIN, _BEYOND_CHANCE, _PLAIN_GAIN = 1.5, 2.5, 4.0, 8.0
# What one side may lose of a score so that another can gain, and the most as a share of that score
_TOLERATED, _TOLERATED_SHARE = 0.01, 0.02
_ROUNDING = 1e-4  # a gain of less is none, however steady


def is_gain(split: Split, points: Sequence[Tensor], learned: BySide, plain: BySide) -> bool:
    """For a metric that gives each fold's rows these points, and has these scores."""
    errors = _errors_ahead(split, learned, plain)
    if errors < _GAIN or harms(learned, plain):
        return False
    return errors > _PLAIN_GAIN or _beyond_chance(split, points) > _BEYOND_CHANCE


def is_ahead(split: Split, scores: BySide, others: BySide, errors: float = _CLEAR) -> bool:
    """Whether some scores are better than others, by more than so many standard errors."""
    return _errors_ahead(split, scores, others) > errors


def harms(learned: BySide, plain: BySide) -> bool:
    """Whether some side's queries lose in worth, or clearly in the first hit or in the ranking."""
    return any(
        _loses(plain[side].worth, ours.worth, 0)
        or _loses(plain[side].first_hit, ours.first_hit, _CLEAR)
        or _loses(plain[side].ranking, ours.ranking, _CLEAR)
        for side, ours in learned.items()
    )


def _loses(before: Array, after: Array, errors: float) -> bool:
    lost, tolerated = before - after, min(_TOLERATED, _TOLERATED_SHARE * before.mean())
    return bool(lost.mean() > tolerated + errors * standard_error(lost, None))


def _errors_ahead(split: Split, scores: BySide, others: BySide) -> float:
    """The lead in worth, in standard errors.

    Each class counts alike, or a metric for one large class could harm all the others. The two
    searches of the same queries count as one.
    """
    lead, errors = 0.0, {"known": 0.0, "new": 0.0}
    twin = "new" if "new" in scores else "known"
    for side, ours in scores.items():
        gains = ours.worth - others[side].worth
        _, codes, sizes = np.unique(
            split.joined(side, "classes"), return_inverse=True, return_counts=True
        )
        weights = len(gains) / (len(sizes) * sizes[codes])
        share = 0.5 if "alone" in scores and side in (twin, "alone") else 1
        mean = float((weights * gains).mean())
        error = standard_error(weights * (gains - mean), split.joined(side, "draws"))
        lead += share * mean
        errors[twin if side == "alone" else side] += share * error
    return (lead - _ROUNDING) / (math.hypot(*errors.values()) + 1e-12)


def _beyond_chance(split: Split, points: Sequence[Tensor]) -> float:
    """A permutation test: how much nearer a query is to its own hits than to another query's.

    The result is in standard deviations over all ways to swap the queries of a side, whose mean and
    variance have a closed form (Hoeffding, "A Combinatorial Central Limit Theorem", 1951).
    """
    excess = variance = 0.0
    for fold, placed in zip(split.folds, points, strict=True):
        for side, ranking in fold.rankings.items():
            # The rows of a burst would change their label together, so one speaks for them.
            kept = np.unique(split.bursts[fold.rows[ranking.queries]], return_index=True)[1]
            if side == "alone" or len(kept) < 2:
                continue
            hits = ranking.grades[kept] > 0
            table = _nearness(distances(rescaled(placed), ranking)[kept]) @ hits.T / hits.sum(1)
            table += table.mean() - table.mean(0) - table.mean(1, keepdims=True)
            excess += np.trace(table)
            variance += np.square(table).sum() / (len(table) - 1)
    return float(excess / (variance**0.5 + 1e-12))


def _nearness(squares: Array) -> Array:
    """How far each item is below its query's mean distance, in units of their spread."""
    lengths = np.sqrt(np.where(np.isfinite(squares), squares, np.nan))
    spread = np.nanstd(lengths, 1, keepdims=True) + 1e-12
    return np.nan_to_num((np.nanmean(lengths, 1, keepdims=True) - lengths) / spread)

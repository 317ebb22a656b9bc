"""Trying on the held-out rows whether an index would gain from expansion."""

from typing import Any

import numpy as np

from mxl_torch._maps.projection import Projection
from mxl_torch.metric.fitting.holdout import Holdout
from mxl_torch.metric.supervision.classes import Classes
from mxl_torch.retrieval.scoring.answer_key import AnswerKey
from mxl_torch.retrieval.scoring.expanded import Folds, score_expanded
from mxl_torch.retrieval.scoring.intervals import mean_gain
from mxl_torch.retrieval.scoring.queries import score_queries

_KEYS, _NEIGHBOURS, _LEAST_QUERIES = ("recall@1", "map@r"), 10, 30


def expansion_trial(holdout: Holdout, by_fold: list[Projection]) -> dict[str, Any] | None:
    """The scores ``without`` and ``with`` it, and the ``intervals`` of the gains.

    A quarter of each fold's held-out rows ask. Of new and known classes, those are the new.
    """
    whole, before, after, classes = holdout.whole, [], [], []
    if not isinstance(supervision := whole.supervision, Classes):
        return None
    for fold, projection in zip(holdout.folds, by_fold, strict=True):
        rows = np.sort(fold.held.rankings[0].queries)
        held = supervision.part(places := supervision.rows.searchsorted(rows))
        key = AnswerKey.among_themselves(held.relevance, held.groups)
        folds = Folds.within(held.codes, held.groups, whole.seed)
        if not (asking := folds.queries == 0)[key.answerable()].any():
            continue
        points = projection.roughly(whole.signatures[rows])
        folds, unit = folds._replace(queries=np.where(asking, 0, -1)), projection.form != "linear"
        before.append(score_queries(points, points, key, only=asking, backend="torch"))
        after.append(score_expanded(points, points, key, _NEIGHBOURS, unit, folds, "torch"))
        classes.append(supervision.codes[places[before[-1].rows]])
    if sum(map(len, classes)) < _LEAST_QUERIES:
        return None
    plain, expanded = (
        {name: np.concatenate([part.columns[name] for part in parts]) for name in _KEYS}
        for parts in (before, after)
    )
    gains = {
        name: mean_gain(expanded[name] - plain[name], [np.concatenate(classes)]) for name in _KEYS
    }
    return {
        "expand": _NEIGHBOURS,
        "without": {name: float(column.mean()) for name, column in plain.items()},
        "with": {name: float(column.mean()) for name, column in expanded.items()},
        "intervals": {name: [gain.low, gain.high] for name, gain in gains.items()},
    }

"""Scoring a search as an expanded index would answer it.

A real query is not in the index, so no item has been drawn towards it. Rows that search each other
are therefore dealt into four folds. One fold at a time asks, and only the others are drawn on.
"""

from typing import Any, NamedTuple

import numpy as np

from mxl_torch._inputs.arrays import Array
from mxl_torch._inputs.sampling import shuffled
from mxl_torch._runtime.progress import portion
from mxl_torch.retrieval.scoring.answer_key import AnswerKey
from mxl_torch.retrieval.scoring.queries import QueryScores, score_queries
from mxl_torch.retrieval.search import exact
from mxl_torch.retrieval.search.expansion import Expansion

_FOLDS = 4


class Folds(NamedTuple):
    """The fold of each query and of each item. A query in fold -1 does not ask."""

    queries: Array
    items: Array

    @classmethod
    def within(cls, classes: Array, groups: Array | None, seed: int) -> "Folds":
        """For rows that search each other. A class is spread evenly, and a group stays whole."""
        if groups is not None:
            folds = np.random.default_rng(seed).permutation(groups.max() + 1)[groups] % _FOLDS
        else:
            folds = shuffled(classes, seed).argsort() % _FOLDS
        return cls(folds, folds)

    @classmethod
    def across(cls, queries: int, items: int, groups: Array | None, seed: int) -> "Folds":
        """For a gallery. ``groups`` has those of the queries, and then those of the items."""
        if groups is None or not (shared := np.isin(groups[queries:], groups[:queries])).any():
            return cls(np.zeros(queries, int), np.full(items, -1))
        folds = cls.within(groups, groups, seed).queries
        return cls(folds[:queries], np.where(shared, folds[queries:], -1))


def score_expanded(
    queries: Array,
    items: Array,
    answer_key: AnswerKey,
    k: int,
    unit: bool,
    folds: Folds,
    backend: str,
    **options: Any,
) -> QueryScores:
    """``unit`` is as in `Expansion`, and ``options`` go to `score_queries`."""
    centre = 0 if unit else np.median(items[:1000], 0)  # which saves digits
    scale = 1 if unit else np.abs(items - centre).max() or 1
    queries, items = (((rows - centre) / scale).astype(np.float32) for rows in (queries, items))
    numbers, parts = np.setdiff1d(folds.queries[answer_key.answerable()], -1), []
    for done, number in enumerate(numbers):
        asking, pool = folds.queries == number, folds.items != number
        pool |= not pool.any()
        with portion(0.5 / (len(numbers) - done)):
            expansion = Expansion.of(items[pool], k, unit, backend)
        moved, drawn = queries.copy(), np.empty_like(items)
        moved[asking] = _as_queries(queries[asking], expansion, backend)
        drawn[pool] = expansion.items()
        if not pool.all():
            rest = items[~pool]
            same = answer_key.itself and np.array_equal(asking, ~pool)
            drawn[~pool] = moved[asking] if same else _as_queries(rest, expansion, backend)
        with portion(1 / (len(numbers) - done)):
            parts.append(
                score_queries(moved, drawn, answer_key, only=asking, backend=backend, **options)
            )
    return QueryScores.joined(parts)


def _as_queries(points: Array, expansion: Expansion, backend: str) -> Array:
    k = min(expansion.k, len(expansion.points))
    return expansion.queries(points, *exact.search(expansion.points, points, k, backend))

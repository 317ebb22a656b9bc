"""Scoring candidates on held-out data, and the test for a gain.

A gain counts if its mean is a few standard errors above 0 in each direction of search, and the
score is also far above what shuffled supervision gives. The held-out scores chose the settings, so
they are a little too good, and the bars allow for that.
"""

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor, nn

from mxl_torch._inputs.arrays import Array
from mxl_torch.metric.fitting.holdout import Holdout
from mxl_torch.metric.fitting.part import Part
from mxl_torch.metric.fitting.selection import plain
from mxl_torch.metric.fitting.settings import Request, View
from mxl_torch.metric.fitting.space.blending import principal
from mxl_torch.metric.fitting.space.frame import Frame
from mxl_torch.metric.supervision.gallery.mining import LEAST_FOUND
from mxl_torch.metric.supervision.splits.scores import Scores
from mxl_torch.metric.supervision.splits.sizes import HELD_OUT
from mxl_torch.retrieval.scoring.intervals import standard_error

# A mapping of a frame's points, or a matrix of distances, for each fold.
PerFold = Sequence[Tensor]
Ending = tuple[nn.Module, ...]
_ALL = 2 * HELD_OUT
# The early choices differ widely, so they are made on fewer queries. First hits need more.
_QUICK = {"map": 600, "nearest": HELD_OUT}
# In standard errors: a lead that decides between candidates; a gain that counts if the metric also
# beats chance, which is more since the best of many candidates is tested; and one beyond doubt.
_LEAD, _LIKELY_GAIN, _PLAIN_GAIN = 1.5, 2, 15


class Judge:
    """Scores distances on the folds of a hold-out, for a ``target``."""

    def __init__(self, holdout: Holdout, target: str) -> None:
        self.whole, self.split, self.folds = holdout.whole, holdout.split, holdout.folds
        self.target, self.team = target, holdout.whole.team
        self._points: dict[View, list[Tensor]] = {}

    @property
    def parts(self) -> list[Part]:
        """Each fold's training side."""
        return [fold.train for fold in self.folds]

    @cached_property
    def of_first_fold(self) -> "Judge":
        """The judge that has only the first of these folds."""
        judge = copy.copy(self)
        judge.folds, judge._points = self.folds[:1], {}
        return judge

    def distances(
        self, view: View, mappings: PerFold | None, ending: Ending = (), limit: int = _ALL
    ) -> PerFold:
        """The held-out rows' squared distances in a view, after any mappings and further stages."""
        if view not in self._points:
            self._points[view] = [
                fold.train.points(fold.train.frame(view), fold.held.rows) for fold in self.folds
            ]
        points = self._points[view]
        if mappings is not None:
            points = [held @ mapping for held, mapping in zip(points, mappings, strict=True)]
        for stage in ending:
            points = [stage(held) for held in points]
        return [
            fold.held.distances(held, limit) for fold, held in zip(self.folds, points, strict=True)
        ]

    def scores(self, distances: PerFold) -> Scores:
        scores = [fold.held.scores(held) for fold, held in zip(self.folds, distances, strict=True)]
        return self.team.agree(Scores.joined(scores))

    def plain(self, request: Request) -> dict[str, Scores]:
        """The scores of the distances that need no learning, at the request's rank."""
        return {"euclidean": self._euclidean(request), "cosine": self._cosine(request)}

    def _euclidean(self, request: Request) -> Scores:
        """The scores of what `plain.euclidean` would give."""
        view, rank = request.plain_view, request.rank
        if rank:
            axes = [principal(part.scatter(view).total, rank) for part in self.parts]
            return self.scores(self.distances(view, axes))
        distances = []
        for fold in self.folds:
            unreduced = replace(fold.train.frame(view), axes=None)
            distances.append(
                fold.held.distances(fold.train.points(unreduced, fold.held.rows), _ALL)
            )
        return self.scores(distances)

    def _cosine(self, request: Request) -> Scores:
        """The scores of what `plain.cosine` would give."""
        distances = []
        for fold in self.folds:
            projection, rows = plain.cosine(fold.train, request), fold.held.rows
            # Rows far from the origin are nearly parallel, so centre them before rounding.
            centre = projection.apply(fold.train.sample(100), torch.float64).mean(0)
            frame = Frame(centre, np.ones(len(centre)), None, projection)
            distances.append(fold.held.distances(fold.train.points(frame, rows), _ALL))
        return self.scores(distances)

    def worth(self, scores: Scores) -> Array:
        """Each query's score for the target.

        The ranking's score steadies the noisy first hit, and so weighs more when queries are few.
        """
        if self.target == "map":
            return scores.ranking
        return scores.first_hit + 0.1 * max(1, HELD_OUT / len(scores)) ** 0.5 * scores.ranking

    def quick(self, view: View, mappings: PerFold, ending: Ending) -> Scores:
        """The scores of enough queries to compare candidates by."""
        return self.scores(self.distances(view, mappings, ending, _QUICK[self.target]))

    def is_ahead(self, scores: Scores, others: Scores, by: float = 1e-4) -> bool:
        """Whether the mean `worth` of some scores is clearly more than ``by`` above the others'."""
        return _errors_above(self.worth(scores - others), by, scores.draws) > _LEAD

    def is_gain(self, distances: PerFold, scores: Scores, baseline: Scores) -> bool:
        """Whether these distances, which have these scores, beat the baseline beyond doubt."""
        sides = zip(scores.by_side(), baseline.by_side(), strict=True)
        errors = min(self._standard_errors(learned - plain, plain) for learned, plain in sides)
        return errors > _PLAIN_GAIN or (
            errors > _LIKELY_GAIN and self._beats_chance(distances, scores)
        )

    def _standard_errors(self, gains: Scores, baseline: Scores) -> float:
        """By how many standard errors the queries' mean gain exceeds what rounding could give.

        Where first hits cannot rise, a better ranking is still a gain.
        """
        measures = [self.worth(gains)]
        if gains.first_hit.mean() >= 0:
            measures.append(gains.ranking)
        draws = gains.draws
        if draws is not None and len(np.unique(draws)) < self.split.least_draws:
            draws = None
        errors = max(_errors_above(gain, 1e-4, draws) for gain in measures)
        if not self.split.gallery:
            return errors
        # In a gallery, the gain must hold among new items, and spare a search that works already.
        if baseline.least_first_hit() >= LEAST_FOUND and gains.shown.mean(0).min() < 0:
            return 0
        return min(errors, _errors_above(gains.ranking, 1e-4, draws))

    def _beats_chance(self, distances: PerFold, scores: Scores) -> bool:
        """A permutation test, with a high bar: the best of many candidates looks good on noise too.

        Queries share their gallery, so their own spread understates the noise of a mean score.
        """
        rng, pairs = np.random.default_rng(0), list(zip(self.folds, distances, strict=True))
        chances: list[float] = []
        for count, bar in ((5, 50), (20, 5)):  # a few shuffles settle a plain case
            while len(chances) < count:
                shuffles = [fold.held.chance(held, rng) for fold, held in pairs]
                chances.append(self.team.agree(np.concatenate(shuffles).mean()))
            if scores.ranking.mean() > np.mean(chances) + bar * np.std(chances, ddof=1):
                return True
        return False


def _errors_above(values: Array, level: float, draws: Array | None = None) -> float:
    """By how many standard errors the values' mean exceeds a level."""
    return float((values.mean() - level) / (standard_error(values, draws) + 1e-12))

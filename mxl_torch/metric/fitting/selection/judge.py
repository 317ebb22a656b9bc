"""Scoring candidates on held-out data, and the test for a gain.

A gain counts if its mean is a few standard errors above 0 in each direction of search, and the
score is also far above what shuffled supervision gives. New and known classes count together, and
neither may clearly lose. The held-out scores chose the settings, so they are a little too good, and
the bars allow for that.
"""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from mxl_torch._inputs.arrays import Array
from mxl_torch._runtime.threads import Once, together
from mxl_torch.metric.fitting.holdout import Holdout
from mxl_torch.metric.fitting.part import Part
from mxl_torch.metric.fitting.selection import plain
from mxl_torch.metric.fitting.settings import Request, View
from mxl_torch.metric.fitting.space.blending import principal
from mxl_torch.metric.fitting.space.frame import Frame
from mxl_torch.metric.supervision.gallery.mining import LEAST_FOUND
from mxl_torch.metric.supervision.splits.scores import Scores
from mxl_torch.metric.supervision.splits.sizes import HELD_OUT, MOST
from mxl_torch.retrieval.scoring.intervals import standard_error

# A mapping of a frame's points, or a matrix of distances, for each fold.
PerFold = Sequence[Tensor]
Ending = tuple[nn.Module, ...]
_Result = TypeVar("_Result")
_ALL = 2 * HELD_OUT
# The early choices differ widely, so they are made on fewer queries. First hits need more.
_QUICK = {"map": 600, "nearest": HELD_OUT}
# In standard errors: a lead that decides between candidates; a gain that counts if the metric also
# beats chance, which is more since the best of many candidates is tested; and one beyond doubt.
_LEAD, _LIKELY_GAIN, _PLAIN_GAIN = 1.5, 2, 15
# What new or known classes may lose, so that the others can gain.
_TOLERATED = 0.01
# A candidate is charged, at this price, for the Recall@1 that it loses beyond this slack.
_FIRST_HIT_PRICE, _FIRST_HIT_SLACK = 1.5, 0.005


class Judge:
    """Scores distances on the folds of a hold-out, for a ``target``."""

    def __init__(self, holdout: Holdout, target: str) -> None:
        self.whole, self.split, self.folds = holdout.whole, holdout.split, holdout.folds
        self.target, self.team = target, holdout.whole.team
        self._points = Once()

    @property
    def parts(self) -> list[Part]:
        """Each fold's training side."""
        return [fold.train for fold in self.folds]

    @property
    def quick_folds(self) -> int:
        """On how many folds to compare candidates: two, or more if those have few queries."""
        sizes = [sum(len(side.queries) for side in fold.held.rankings) for fold in self.folds]
        enough = np.minimum(sizes, _QUICK[self.target]).cumsum() >= 2 * _QUICK[self.target]
        return min(len(sizes), 1 + int((~enough).sum()))

    @property
    def holds_out_little(self) -> bool:
        """Whether a fold lacks a tenth or less, so that a run on all rows would add little."""
        return self.parts[0].supervision.size >= 0.9 * self.whole.supervision.size

    def each(self, work: Callable[[int], _Result]) -> list[_Result]:
        """The work's result for each fold's number."""
        return together(work, range(len(self.folds)))

    @cached_property
    def for_tuning(self) -> "Judge":
        """The judge of a run's settings. Of new and known classes, it has only the new.

        Known classes gain from ever more training, long after new ones have begun to lose.
        """
        if not self.split.both:
            return self
        judge = copy.copy(self)
        judge.folds = [replace(fold, held=fold.held.first_side()) for fold in self.folds]
        judge.split, judge._points = replace(self.split, both=False), Once()
        return judge

    def points(self, number: int, view: View, mapping: Tensor | None, ending: Ending) -> Tensor:
        """A fold's held-out rows in a view, after any mapping and further stages."""
        train, held = self.folds[number].train, self.folds[number].held
        points = self._points((view, number), lambda: train.points(train.frame(view), held.rows))
        if mapping is not None:
            points = points @ mapping
        for stage in ending:
            points = stage(points)
        return points

    def distances(self, view: View, mappings: PerFold | None, ending: Ending = ()) -> PerFold:
        """The squared distances among each fold's `points`."""
        return self.among(lambda n: self.points(n, view, mappings[n] if mappings else None, ending))

    def among(self, points: Callable[[int], Tensor]) -> PerFold:
        """The squared distances that each fold's queries need, given its rows as points."""
        return self.each(lambda n: self.folds[n].held.distances(points(n), _ALL))

    def scores(self, distances: PerFold) -> Scores:
        scores = self.each(lambda n: self.folds[n].held.scores(distances[n]))
        return self.team.agree(Scores.joined(scores))

    def with_ten(self, scores: Scores, distances: PerFold) -> Scores:
        """The scores of these distances, with `Scores.among_ten`."""
        found = self.each(lambda n: self.folds[n].held.among_ten(distances[n]))
        return replace(scores, among_ten=self.team.agree(np.concatenate(found).astype(float)))

    def on_fold(self, number: int, points: Tensor, quick: bool = True) -> Scores:
        """One fold's scores; if ``quick``, those of enough queries to compare candidates by."""
        held = self.folds[number].held
        limit = _QUICK[self.target] if quick else _ALL
        return self.team.agree(held.scores(held.distances(points, limit)))

    def plain(self, request: Request) -> dict[str, Scores]:
        """The scores of the distances that need no learning, at the request's rank."""
        named = {"euclidean": self._euclidean, "cosine": self._cosine}
        self.each(lambda n: self.parts[n].frame(request.plain_view))  # on all the cores

        def scored(name: str) -> Scores:
            return self.with_ten(self.scores(held := named[name](request)), held)

        return dict(zip(named, together(scored, named), strict=True))

    def _euclidean(self, request: Request) -> PerFold:
        """The distances that `plain.euclidean` would give."""
        view, rank = request.plain_view, request.rank
        if rank:
            axes = [principal(part.scatter(view).total, rank) for part in self.parts]
            return self.distances(view, axes)
        frames = [replace(part.frame(view), axes=None) for part in self.parts]
        return self.among(lambda n: self.parts[n].points(frames[n], self.folds[n].held.rows))

    def _cosine(self, request: Request) -> PerFold:
        """The distances that `plain.cosine` would give."""

        def points(number: int) -> Tensor:
            fold = self.folds[number]
            projection = plain.cosine(fold.train, request)
            # Rows far from the origin are nearly parallel, so centre them before rounding.
            centre = projection.apply(fold.train.sample(100), torch.float64).mean(0)
            frame = Frame(centre, np.ones(len(centre)), None, projection)
            return fold.train.points(frame, fold.held.rows)

        return self.among(points)

    def worth(self, scores: Scores) -> Array:
        """Each query's score for the target.

        The ranking's score steadies the noisy first hit, and so weighs more when queries are few.
        """
        if self.target == "map":
            return scores.ranking
        return scores.first_hit + 0.1 * max(1, HELD_OUT / len(scores)) ** 0.5 * scores.ranking

    def merit(self, scores: Scores, baseline: Scores) -> float:
        """The gain in `worth`, less a charge for lost first hits.

        It is that of the direction of search that gains least, or the mean for new and known
        classes.
        """
        sides = [
            self.worth(gains).mean()
            - _FIRST_HIT_PRICE * max(0, -gains.least_first_hit() - _FIRST_HIT_SLACK)
            for gains in (scores - baseline).by_side()
        ]
        return float(np.mean(sides) if self.split.both else min(sides))

    def is_ahead(self, scores: Scores, others: Scores, by: float = 1e-4) -> bool:
        """Whether the mean `worth` of some scores is clearly more than ``by`` above the others'."""
        return _errors_above(self.worth(scores - others), by, scores.draws) > _LEAD

    def serves_both(self, scores: Scores, baseline: Scores) -> bool:
        """Whether neither new nor known classes clearly lose ranking or first hits."""
        return not self.split.both or not any(
            _errors_above(lost, _TOLERATED, losses.draws) > _LEAD
            for losses in (baseline - scores).by_side()
            for lost in (losses.ranking, losses.first_hit)
        )

    def is_gain(self, distances: PerFold, scores: Scores, baseline: Scores) -> bool:
        """Whether these distances, which have these scores, beat the baseline beyond doubt."""
        if not self.serves_both(scores, baseline):
            return False
        sides = zip(scores.by_side(), baseline.by_side(), strict=True)
        pairs = [(scores, baseline)] if self.split.both else sides
        errors = min(self._standard_errors(learned - plain, plain) for learned, plain in pairs)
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
        errors = max(_errors_of_gain(gain, draws, gains.classes) for gain in measures)
        if not self.split.gallery or self.split.both:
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


def _errors_of_gain(gains: Array, draws: Array | None, classes: Array | None) -> float:
    """By how many standard errors the gain exceeds rounding, in all queries and in a minority.

    A metric that is made for one large class can harm all the others. Among that class's rows they
    also gain too easily, so their errors count for half.
    """
    errors = _errors_above(gains, 1e-4, draws)
    if classes is None or (sizes := np.bincount(classes)).max() <= MOST * len(classes):
        return errors
    if not (rest := classes != sizes.argmax()).any():
        return 0
    minority = _errors_above(gains[rest], 1e-4, None if draws is None else draws[rest])
    return min(errors, minority / 2)


def _errors_above(values: Array, level: float, draws: Array | None = None) -> float:
    """By how many standard errors the values' mean exceeds a level."""
    return float((values.mean() - level) / (standard_error(values, draws) + 1e-12))

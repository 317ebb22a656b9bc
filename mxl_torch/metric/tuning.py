"""Choosing the settings from held-out data, one after another.

1. The preconditioning, by a closed-form stand-in for the metric that it would lead to.
2. The trace bound and step size, by short runs.
3. The stopping point, by doubling the best run's length while that helps.
4. How much Euclidean distance to blend in, which guards the first hit and limits overfitting.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
from torch import Tensor

from mxl_torch.inputs import Array
from mxl_torch.metric.candidates import Part, blended, parity, principal
from mxl_torch.metric.settings import Settings
from mxl_torch.metric.supervision import HELD_OUT, HeldOut
from mxl_torch.metric.training import Run
from mxl_torch.metric.workshop import Workshop

_Value = TypeVar("_Value")

# The first of each is taken when nothing can be held out.
SHRINKAGES = (0.1, 0.01, 0.5)
BLENDS = (0.1, 0.0, 0.04, 0.15, 0.22, 0.35, 0.5, 0.75)
STEPS = (6, 12, 25, 50, 100, 200, 400)
UNTUNED_STEPS, _LITTLE_DATA = 100, 1000
# The early choices differ widely, so they are made on fewer queries.
_QUICK, _ALL = 600, 2 * HELD_OUT
# In standard errors, a gain over Euclidean distance that counts if the metric also beats chance,
# and one that needs no such test.
_LIKELY_GAIN, _PLAIN_GAIN = 1.5, 15
# A blend is charged, at this price, for the Recall@1 that it loses beyond this slack.
_FIRST_HIT_PRICE, _FIRST_HIT_SLACK = 1.5, 0.005


@dataclass(frozen=True)
class _Plan:
    """How to search for one target.

    Attributes:
        rules: The trace bounds and step sizes to try.
        tight_rules: One more for data under each of these sizes, where a tight bound curbs
            overfitting. On more data it would lead in a short trial and then fall behind.
        trial_steps: The length of those trials.
        noise: Held-out scores this close count as equal.
        patient: Whether to train on through a stall, unless there is little data.
    """

    rules: tuple[tuple[float, float], ...]
    tight_rules: dict[int, tuple[float, float]]
    trial_steps: int
    noise: float
    patient: bool


# First hits hang on a few neighbours, so their gradients and their scores are both much noisier.
_PLANS = {
    "map": _Plan(((16.0, 4.0), (64.0, 2.0), (16.0, 0.5)), {1000: (3.0, 4.0)}, 12, 0.001, False),
    "nearest": _Plan(
        ((16.0, 1.0), (48.0, 1.0)), {3000: (6.0, 1.0), 1000: (2.5, 1.0)}, 25, 0.004, True
    ),
}


@dataclass(frozen=True)
class Outcome:
    """The chosen settings, their runs on the folds, and ``(queries, 2)`` held-out scores."""

    settings: Settings
    runs: list[Run]
    euclidean: Array
    learned: Array
    gained: bool


def _worth(scores: Array, target: str) -> Array:
    """Each query's score for the target.

    The ranking's score steadies the noisy first hit, and so weighs more when queries are few.
    """
    if target == "map":
        return scores[:, 1]
    return scores[:, 0] + 0.1 * max(1, HELD_OUT / len(scores)) ** 0.5 * scores[:, 1]


def _significance(gains: Array, target: str) -> float:
    """By how many standard errors the queries' mean gain exceeds what rounding could give.

    Where first hits cannot rise, a better ranking is still a gain.
    """
    measures = [_worth(gains, target), *[gains[:, 1]] * bool(gains[:, 0].mean() >= 0)]
    root = max(1, len(gains) - 1) ** 0.5
    return max((gain.mean() - 1e-4) / (gain.std() / root + 1e-12) for gain in measures)


def _options(given: _Value | None, choices: Sequence[_Value]) -> Sequence[_Value]:
    return choices if given is None else [given]


def preconditionings(settings: Settings) -> list[Settings]:
    """The settings with each preconditioning that the caller left open."""
    if not settings.precondition:
        return [replace(settings, standardize=bool(settings.standardize))]
    pairs = itertools.product(
        _options(settings.standardize, (False, True)), _options(settings.shrinkage, SHRINKAGES)
    )
    return [
        replace(settings, standardize=scaled, shrinkage=shrinkage) for scaled, shrinkage in pairs
    ]


def step_rules(settings: Settings, size: float = np.inf) -> list[Settings]:
    """The settings with each trace bound and step size that the caller left open."""
    plan = _PLANS[settings.target]
    rules = [*plan.rules, *(rule for limit, rule in plan.tight_rules.items() if size < limit)]
    pairs = [(settings.max_trace or bound, settings.lr or rate) for bound, rate in rules]
    return [replace(settings, max_trace=bound, lr=rate) for bound, rate in dict.fromkeys(pairs)]


def untuned(settings: Settings) -> Settings:
    """The settings with a default for all that the caller left open."""
    blend = BLENDS[0] * settings.precondition if settings.blend is None else settings.blend
    settings = step_rules(preconditionings(settings)[0])[0]
    return replace(settings, steps=settings.steps or UNTUNED_STEPS, blend=blend)


class Search:
    """The search over the folds of one fit."""

    def __init__(self, workshop: Workshop, folds: list[tuple[Part, HeldOut]]) -> None:
        self.workshop, self.folds = workshop, folds
        self._size = folds[0][0].supervision.size
        self._points: dict[Any, list[Tensor]] = {}

    def _distances(
        self, settings: Settings, mappings: Sequence[Tensor | None], limit: int
    ) -> list[Tensor]:
        """Each fold's held-out distances under its map of the frame."""
        if settings.standardize not in self._points:
            self._points[settings.standardize] = [
                part.frame(settings).points(self.workshop.signatures, held.rows)
                for part, held in self.folds
            ]
        folds = zip(self.folds, self._points[settings.standardize], mappings, strict=True)
        return [
            held.distances(points if mapping is None else points @ mapping, limit)
            for (_, held), points, mapping in folds
        ]

    def _unreduced(self, settings: Settings) -> list[Tensor]:
        """Each fold's held-out Euclidean distances, without the frame's principal components."""
        frames = [(replace(part.frame(settings), axes=None), held) for part, held in self.folds]
        return [
            held.distances(frame.points(self.workshop.signatures, held.rows), _ALL)
            for frame, held in frames
        ]

    def _scores(self, distances: Sequence[Tensor]) -> Array:
        scores = [held.scores(d) for (_, held), d in zip(self.folds, distances, strict=True)]
        return self.workshop.team.agree(np.concatenate(scores))

    def _value(self, settings: Settings, mappings: Sequence[Tensor]) -> float:
        limit = _QUICK if settings.target == "map" else HELD_OUT
        scores = self._scores(self._distances(settings, mappings, limit))
        return float(_worth(scores, settings.target).mean())

    def _train(self, runs: list[Run], steps: int) -> list[Tensor]:
        """Each fold's map after so many steps."""
        pairs = zip(runs, self.folds, strict=True)
        return [self.workshop.train(run, part.supervision, steps) for run, (part, _) in pairs]

    def choose(self, settings: Settings) -> Outcome:
        """Fill in what ``settings`` leaves open."""
        settings = self._choose_preconditioning(settings)
        settings, runs = self._choose_step_rule(settings)
        settings = self._choose_steps(settings, runs)
        return self._choose_blend(settings, runs)

    def _choose_preconditioning(self, settings: Settings) -> Settings:
        self.workshop.stage("preconditioning")

        def value(candidate: Settings) -> float:
            bases = [part.basis(candidate) for part, _ in self.folds]
            return self._value(
                candidate, [b.directions * (b.separation + 0.03).sqrt() for b in bases]
            )

        candidates = preconditionings(settings)
        return max(candidates, key=value) if len(candidates) > 1 else candidates[0]

    def _choose_step_rule(self, settings: Settings) -> tuple[Settings, list[Run]]:
        trials = {
            candidate: [part.run(candidate) for part, _ in self.folds]
            for candidate in step_rules(settings, self._size)
        }
        if len(trials) == 1:
            return trials.popitem()
        steps = min(_PLANS[settings.target].trial_steps, settings.steps or STEPS[-1])
        self.workshop.stage("trace bound", steps * len(trials) * len(self.folds))
        for shorter in (n for n in STEPS if n < steps):  # any of these may be the place to stop
            for runs in trials.values():
                self._train(runs, shorter)
        best = max(trials, key=lambda trial: self._value(trial, self._train(trials[trial], steps)))
        return best, trials[best]

    def _choose_steps(self, settings: Settings, runs: list[Run]) -> Settings:
        """Stop once the score falls or stalls. Of equals, the longer run is steadier."""
        plan = _PLANS[settings.target]
        values: dict[int, float] = {}
        patient = plan.patient and self._size >= _LITTLE_DATA
        for steps in _options(settings.steps, STEPS):
            self.workshop.stage("learning", sum(max(0, steps - run.steps) for run in runs))
            values[steps] = self._value(settings, self._train(runs, steps))
            *earlier, latest = values.values()
            best = max(values.values())
            stalled = len(earlier) > 1 and latest < earlier[-2] + 0.001
            if latest < best - 3 * plan.noise or (stalled and not patient):
                break
        return replace(settings, steps=max(n for n in values if values[n] > best - plan.noise))

    def _choose_blend(self, settings: Settings, runs: list[Run]) -> Outcome:
        self.workshop.stage("scoring")
        assert settings.steps is not None
        euclidean, distances = self._blends(settings, self._train(runs, settings.steps))
        scores, values = {}, {}
        for blend in sorted(_options(settings.blend, BLENDS)):
            scores[blend] = self._scores(distances(blend))
            worth = _worth(scores[blend], settings.target).mean()
            lost = max(0, (euclidean - scores[blend])[:, 0].mean() - _FIRST_HIT_SLACK)
            values[blend] = worth - _FIRST_HIT_PRICE * lost
            if settings.target == "map" and worth < max(values.values()) - 0.003:
                break
        blend = max(values, key=values.__getitem__)
        errors = _significance(scores[blend] - euclidean, settings.target)
        gained = errors > _PLAIN_GAIN or (
            errors > _LIKELY_GAIN and self._beats_chance(distances(blend), scores[blend])
        )
        return Outcome(replace(settings, blend=blend), runs, euclidean, scores[blend], bool(gained))

    def _blends(
        self, settings: Settings, learned: list[Tensor]
    ) -> tuple[Array, Callable[[float], list[Tensor]]]:
        """The Euclidean scores, and a function from a blend to each fold's distances."""
        parts, rank = [part for part, _ in self.folds], settings.rank
        plain = replace(settings, standardize=False)
        pairs = [(p.scatter(settings).total, m) for p, m in zip(parts, learned, strict=True)]
        axes = [principal(part.scatter(plain).total, rank) if rank else None for part in parts]
        baseline = self._distances(plain, axes, _ALL)
        if rank:
            return self._scores(baseline), lambda blend: self._distances(
                settings, [blended(*pair, blend, rank) for pair in pairs], _ALL
            )

        reduced = parts[0].frame(plain).axes is not None
        euclidean = self._scores(self._unreduced(plain) if reduced else baseline)
        # Squared distances are linear in the metric, so a blend needs no new products.
        own = self._distances(settings, learned, _ALL)
        if settings.standardize:
            baseline = self._distances(settings, [None] * len(parts), _ALL)
        for unscaled, pair in zip(baseline, pairs, strict=True):
            unscaled *= parity(*pair)
        return euclidean, lambda blend: [
            a.lerp(b, blend) if blend else a for a, b in zip(own, baseline, strict=True)
        ]

    def _beats_chance(self, distances: list[Tensor], scores: Array) -> bool:
        """A permutation test, with a high bar: the best of many candidates looks good on noise too.

        Queries share their gallery, so their own spread understates the noise of a mean score.
        """
        rng, pairs = np.random.default_rng(0), list(zip(self.folds, distances, strict=True))
        chances = [
            self._scores([held.shuffled(d, rng) for (_, held), d in pairs])[:, 1].mean()
            for _ in range(20)
        ]
        return bool(scores[:, 1].mean() > np.mean(chances) + 5 * np.std(chances, ddof=1))

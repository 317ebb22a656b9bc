"""Choosing a form's settings from held-out data, one after another.

1. The preconditioning, by a closed-form stand-in for the metric that it would lead to.
2. The step rule, by short runs.
3. The stopping point, by doubling the best run's length while that helps.
4. How much plain distance to blend in, which guards the first hit and limits overfitting.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from mxl_torch.metric.fitting.blending import blended, parity
from mxl_torch.metric.fitting.forms import FORMS
from mxl_torch.metric.fitting.part import Part
from mxl_torch.metric.fitting.scoring import Judge, PerFold
from mxl_torch.metric.fitting.settings import Choice, Request, Settings
from mxl_torch.metric.fitting.trainer import Trainer
from mxl_torch.metric.fitting.training import Run
from mxl_torch.metric.supervision.interface import Scores

STEPS = (6, 12, 25, 50, 100, 200, 400)
UNTUNED_STEPS, _LITTLE_DATA = 100, 1000
# A blend is charged, at this price, for the Recall@1 that it loses beyond this slack.
_FIRST_HIT_PRICE, _FIRST_HIT_SLACK = 1.5, 0.005


@dataclass(frozen=True)
class _Pace:
    """How to search for one target.

    Attributes:
        trial_steps: The length of the runs that compare step rules.
        noise: Held-out scores this close count as equal.
        patient: Whether to train on through a stall, unless there is little data.
    """

    trial_steps: int
    noise: float
    patient: bool


# First hits hang on a few neighbours, so their gradients and their scores are both much noisier.
_PACES = {"map": _Pace(12, 0.001, False), "nearest": _Pace(25, 0.004, True)}


@dataclass(frozen=True)
class Outcome:
    """What a search chose, its run on each fold, and its held-out scores."""

    choice: Choice
    runs: list[Run]
    scores: Scores
    gained: bool


def untuned(name: str, request: Request, whole: Part) -> Choice:
    """A form's defaults for all that the caller left open."""
    form, supervision = FORMS[name], whole.supervision
    defaults = {"form": name} | form.defaults(request, supervision, whole.signatures.shape[1])
    defaults |= form.preconditionings(request)[0] | form.step_rules(request, supervision.size)[0]
    blend = form.blends(request)[0] if request.precondition else 0.0
    return Choice(
        Settings.of(defaults | request.fixed()),
        request.steps or UNTUNED_STEPS,
        blend if request.blend is None else request.blend,
    )


class Search:
    """The search for one form's settings. ``baseline`` has the held-out scores to beat."""

    def __init__(self, request: Request, judge: Judge, trainer: Trainer, baseline: Scores) -> None:
        self.request, self.judge, self.trainer, self.baseline = request, judge, trainer, baseline
        self._pace, self._size = _PACES[request.target], judge.parts[0].supervision.size

    def choose(self, start: Settings) -> Outcome:
        """Improve on ``start`` wherever the request leaves room."""
        settings = self._choose_preconditioning(start)
        settings, runs = self._choose_step_rule(settings)
        steps = self._choose_steps(settings, runs)
        blend, distances, scores = self._choose_blend(settings, self._train(runs, steps))
        gained = self.judge.is_gain(distances, scores, self.baseline)
        return Outcome(Choice(settings, steps, blend), runs, scores, gained)

    def _train(self, runs: list[Run], steps: int) -> PerFold:
        """Each fold's mapping after so many steps."""
        pairs = zip(runs, self.judge.parts, strict=True)
        return [self.trainer.train(run, part, steps) for run, part in pairs]

    def _choose_preconditioning(self, settings: Settings) -> Settings:
        self.trainer.stage("preconditioning")

        def value(candidate: Settings) -> float:
            stand_ins = [part.basis(candidate).stand_in() for part in self.judge.parts]
            return self.judge.value(candidate.view, stand_ins)

        options = FORMS[settings.form].preconditionings(self.request)
        candidates = self.request.candidates(settings.values(), options)
        return max(candidates, key=value) if len(candidates) > 1 else candidates[0]

    def _choose_step_rule(self, settings: Settings) -> tuple[Settings, list[Run]]:
        options = FORMS[settings.form].step_rules(self.request, self._size)
        trials = {
            candidate: [self.trainer.start(part, candidate) for part in self.judge.parts]
            for candidate in self.request.candidates(settings.values(), options)
        }
        if len(trials) == 1:
            return trials.popitem()
        steps = min(self._pace.trial_steps, self.request.steps or STEPS[-1])
        self.trainer.stage("step rule", steps * len(trials) * len(self.judge.folds))
        for shorter in (n for n in STEPS if n < steps):  # any of these may be the place to stop
            for runs in trials.values():
                self._train(runs, shorter)

        def value(candidate: Settings) -> float:
            return self.judge.value(candidate.view, self._train(trials[candidate], steps))

        best = max(trials, key=value)
        return best, trials[best]

    def _choose_steps(self, settings: Settings, runs: list[Run]) -> int:
        """Stop once the score falls or stalls. Of equals, the longer run is steadier."""
        noise, patient = self._pace.noise, self._pace.patient and self._size >= _LITTLE_DATA
        values: dict[int, float] = {}
        for steps in [self.request.steps] if self.request.steps else STEPS:
            self.trainer.stage("learning", sum(max(0, steps - run.steps) for run in runs))
            values[steps] = self.judge.value(settings.view, self._train(runs, steps))
            *earlier, latest = values.values()
            best = max(values.values())
            stalled = len(earlier) > 1 and latest < earlier[-2] + 0.001
            if latest < best - 3 * noise or (stalled and not patient):
                break
        return max(steps for steps, value in values.items() if value > best - noise)

    def _choose_blend(self, settings: Settings, learned: PerFold) -> tuple[float, PerFold, Scores]:
        self.trainer.stage("scoring")
        best_value = -float("inf")
        for blend, distances in self._blends(settings, learned):
            scores = self.judge.scores(distances)
            worth = self.judge.worth(scores).mean()
            lost = max(0, (self.baseline - scores).first_hit.mean() - _FIRST_HIT_SLACK)
            if (value := worth - _FIRST_HIT_PRICE * lost) > best_value:
                best, best_value = (blend, distances, scores), value
            if self.request.target == "map" and worth < best_value - 0.003:
                break
        return best

    def _blends(self, settings: Settings, learned: PerFold) -> Iterator[tuple[float, PerFold]]:
        """Each blend to try, from the least, with the held-out distances that it gives."""
        request, view = self.request, settings.view
        blends = FORMS[settings.form].blends(request) if request.blend is None else [request.blend]
        totals = [part.scatter(view).total for part in self.judge.parts]
        pairs = list(zip(totals, learned, strict=True))
        if request.rank:
            for blend in sorted(blends):
                mappings = [blended(*pair, blend, request.rank) for pair in pairs]
                yield blend, self.judge.distances(view, mappings)
            return
        # Squared distances are linear in the metric, so a blend needs no new products.
        own, plain = self.judge.distances(view, learned), self.judge.distances(view, None)
        for distances, pair in zip(plain, pairs, strict=True):
            distances *= parity(*pair)
        for blend in sorted(blends):
            yield blend, [a.lerp(b, blend) if blend else a for a, b in zip(own, plain, strict=True)]

"""Choosing a form's settings from held-out data, one after another.

1. The preconditioning, by a closed-form stand-in for the metric that it would lead to.
2. The step rule, by short runs.
3. The stopping point, by doubling the best run's length while that helps.
4. How much plain distance to blend in, which guards the first hit and limits overfitting.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from torch import Tensor

from mxl_torch.metric.fitting.forms import FORMS
from mxl_torch.metric.fitting.forms.interface import Option
from mxl_torch.metric.fitting.part import Part
from mxl_torch.metric.fitting.selection.judge import Judge, PerFold
from mxl_torch.metric.fitting.settings import Choice, Request, Settings, View
from mxl_torch.metric.fitting.space.blending import blended, parity
from mxl_torch.metric.fitting.training.run import Run
from mxl_torch.metric.fitting.training.trainer import Trainer
from mxl_torch.metric.supervision.splits.scores import Scores

STEPS = (6, 12, 25, 50, 100, 200, 400)
UNTUNED_STEPS, _LITTLE_DATA = 100, 1000
# From this size on, one fold can tell that a candidate is out of the running: behind by so much.
_MUCH_DATA, _FAR_BEHIND = 2000, 0.005
_LEAST_GAIN = 0.001  # for which to train on
_LIGHT_STEPS, _LIGHT_BLEND = 25, 0.35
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


def _defaults(request: Request, whole: Part) -> Option:
    """A form's settings before any search, less its step rule."""
    form = FORMS[request.form]
    defaults = form.defaults(request, whole.supervision, whole.signatures.shape[1])
    for options, _ in form.preconditionings(request, whole.supervision):
        defaults |= options[0]
    return defaults


def untuned(request: Request, whole: Part) -> Choice:
    """A form's defaults for all that the caller left open."""
    form = FORMS[request.form]
    rules = form.step_rules(request, whole.supervision.size, len(whole.supervision.rows))
    defaults, blends = _defaults(request, whole), form.blends(request)
    rule, steps, blend = rules[0], UNTUNED_STEPS, blends[0]
    if whole.supervision.searching:
        # A search mostly works already, and is easily spoilt. Unchecked, it gets a light touch.
        rule, steps = min(rules, key=lambda rule: rule["lr"]), _LIGHT_STEPS
        blend = max(share for share in blends if share <= _LIGHT_BLEND)
    if request.blend is not None or not request.precondition:
        blend = request.blend or 0.0
    return Choice(Settings.of(defaults | rule | request.fixed()), request.steps or steps, blend)


class Tuning:
    """The choice of one form's settings. ``baseline`` has the held-out scores to beat.

    Call `choose_preconditioning`, `choose_step_rule` and `finish` in turn. Between them, its quick
    scores tell whether the form is worth going on with.
    """

    def __init__(self, request: Request, judge: Judge, trainer: Trainer, baseline: Scores) -> None:
        self.request, self.judge, self.trainer, self.baseline = request, judge, trainer, baseline
        self._form, self._pace = FORMS[request.form], _PACES[request.target]
        self._size = judge.parts[0].supervision.size
        # The scores of pairs, triplets and searches show too little of a gain for any short cut.
        self._ample = self._size >= _MUCH_DATA and judge.whole.supervision.complete
        self._trial_steps = min(self._pace.trial_steps, request.steps or STEPS[-1])
        self._rules = self._form.step_rules(request, self._size, len(judge.whole.supervision.rows))
        # Until the step rule is chosen, the first one only fills in what the defaults lack.
        start = self._rules[0] | _defaults(request, judge.whole)
        self._settings = Settings.of(start | request.fixed())
        self._runs: list[Run] = []
        self._promise: dict[Settings, float] = {}

    def choose_preconditioning(self) -> None:
        self._stage("preconditioning")
        first = self.judge.parts[0]

        def value(candidate: Settings) -> float:
            if candidate not in self._promise:
                self._promise[candidate] = self._value(candidate, self._stand_ins(candidate))
            return self._promise[candidate]

        for options, margin in self._form.preconditionings(
            self.request, self.judge.whole.supervision
        ):
            candidates = self.request.candidates(self._settings.values(), options)
            kept = self._contenders(candidates, lambda tried: first.basis(tried).stand_in(), margin)
            self._settings = candidates[0]
            if len(candidates) > 1:
                lead = {self._settings: margin}
                self._settings = max(kept, key=lambda tried: value(tried) + lead.get(tried, 0))

    def choose_step_rule(self) -> None:
        rules, parts = (
            self.request.candidates(self._settings.values(), self._rules),
            self.judge.parts,
        )
        if len(rules) > 1:
            self._stage("step rule", self._trial_steps * len(rules) * len(parts))
        trials = {rule: [self.trainer.start(parts[0], rule)] for rule in rules}
        rules = self._contenders(rules, lambda rule: self._trial(trials[rule])[0])
        for rule in rules:
            trials[rule] += [self.trainer.start(part, rule) for part in parts[1:]]
        if len(rules) > 1:
            rules = [max(rules, key=lambda rule: self._value(rule, self._trial(trials[rule])))]
        self._settings, self._runs = rules[0], trials[rules[0]]

    def _contenders(
        self, candidates: list[Settings], mapping: Callable[[Settings], Tensor], margin: float = 0
    ) -> list[Settings]:
        """Those that are not far behind on the first fold. The first has a start of ``margin``."""
        if len(candidates) == 1 or len(self.judge.folds) == 1 or not self._ample:
            return candidates
        judge = self.judge.of_first_fold
        scores = [judge.quick(one.view, [mapping(one)], self._form.ending) for one in candidates]
        return [
            candidate
            for place, (candidate, ours) in enumerate(zip(candidates, scores, strict=True))
            if not any(
                judge.is_ahead(other, ours, _FAR_BEHIND + (0 if place else margin))
                for other in scores
            )
        ]

    def untrained_scores(self) -> Scores:
        """Quick scores of the most promising stand-in, whether or not it was chosen."""
        settings = max(self._promise, key=self._promise.__getitem__, default=self._settings)
        return self._at_rank(settings.view, self._stand_ins(settings))

    def trial_scores(self) -> Scores:
        """Quick scores of the chosen step rule after its short run."""
        return self._at_rank(self._settings.view, self._trial(self._runs))

    def finish(self) -> Outcome:
        """Choose the length and the blend, and test for a gain."""
        settings, runs = self._settings, self._runs
        steps = self._choose_steps(settings, runs)
        blend, distances, scores = self._choose_blend(settings, self._train(runs, steps))
        gained = self.judge.is_gain(distances, scores, self.baseline)
        return Outcome(Choice(settings, steps, blend), runs, scores, gained)

    def _stage(self, name: str, steps: int = 0) -> None:
        # What follows is not known yet, so a stage takes more of the bar the longer it is.
        share = 0.5 * steps / (steps + 200) if steps else 0.08
        self.trainer.stage(f"{self.request.form}: {name}", steps, share)

    def _value(self, settings: Settings, mappings: PerFold) -> float:
        """The quick gain, in the direction of search that gains least."""
        scores, worth = (
            self.judge.quick(settings.view, mappings, self._form.ending),
            self.judge.worth,
        )
        sides = zip(scores.by_side(), self.baseline.by_side(), strict=True)
        return min(float(worth(ours).mean() - worth(plain).mean()) for ours, plain in sides)

    def _at_rank(self, view: View, mappings: PerFold) -> Scores:
        if rank := self.request.rank:
            pairs = zip(self.judge.parts, mappings, strict=True)
            mappings = [blended(part.scatter(view).total, full, 0, rank) for part, full in pairs]
        return self.judge.quick(view, mappings, self._form.ending)

    def _stand_ins(self, settings: Settings) -> PerFold:
        return [part.basis(settings).stand_in() for part in self.judge.parts]

    def _train(self, runs: list[Run], steps: int) -> PerFold:
        """The mapping of each fold that has a run, after so many steps."""
        pairs = zip(runs, self.judge.parts, strict=False)
        return [self.trainer.train(run, part, steps) for run, part in pairs]

    def _trial(self, runs: list[Run]) -> PerFold:
        """Each fold's mapping after a short run."""
        for shorter in (n for n in STEPS if n < self._trial_steps):  # any may be the place to stop
            self._train(runs, shorter)
        return self._train(runs, self._trial_steps)

    def _choose_steps(self, settings: Settings, runs: list[Run]) -> int:
        """Stop once the score falls or stalls. Of equals, the longer run is steadier."""
        noise, patient = self._pace.noise, self._pace.patient and self._size >= _LITTLE_DATA
        values: dict[int, float] = {}
        for steps in [self.request.steps] if self.request.steps else STEPS:
            self._stage("learning", sum(max(0, steps - run.steps) for run in runs))
            values[steps] = self._value(settings, self._train(runs, steps))
            *earlier, latest = values.values()
            best = max(values.values())
            stalled = len(earlier) > 1 and latest < earlier[-2] + _LEAST_GAIN
            # On much data, one doubling tells. Several folds all pay for the next, as does the run
            # on all rows that follows them.
            if self._ample and steps >= UNTUNED_STEPS and earlier:
                paying = len(runs) + (len(runs) > 1)
                stalled |= latest < earlier[-1] + paying * _LEAST_GAIN
            if latest < best - 3 * noise or (stalled and not patient):
                break
        return max(steps for steps, value in values.items() if value > best - noise)

    def _choose_blend(self, settings: Settings, learned: PerFold) -> tuple[float, PerFold, Scores]:
        self._stage("scoring")
        best_value = -float("inf")
        for blend, distances in self._blends(settings, learned):
            scores = self.judge.scores(distances)
            sides = zip(scores.by_side(), self.baseline.by_side(), strict=True)
            value, worth = min(self._charged(ours - plain) for ours, plain in sides)
            if value > best_value:
                best, best_value = (blend, distances, scores), value
            if self.request.target == "map" and worth < best_value - 0.003:
                break
        return best

    def _charged(self, gains: Scores) -> tuple[float, float]:
        """The mean gain in worth, with and without the charge for lost first hits."""
        worth = self.judge.worth(gains).mean()
        return worth - _FIRST_HIT_PRICE * max(0, -gains.least_first_hit() - _FIRST_HIT_SLACK), worth

    def _blends(self, settings: Settings, learned: PerFold) -> Iterator[tuple[float, PerFold]]:
        """Each blend to try, from the least, with the held-out distances that it gives."""
        request, view, ending = self.request, settings.view, self._form.ending
        blends = self._form.blends(request) if request.blend is None else [request.blend]
        totals = [part.scatter(view).total for part in self.judge.parts]
        pairs = list(zip(totals, learned, strict=True))
        if request.rank or ending:
            for blend in sorted(blends):
                mappings = [blended(*pair, blend, request.rank) for pair in pairs]
                yield blend, self.judge.distances(view, mappings, ending)
            return
        # Squared distances are linear in the metric, so a blend needs no new products.
        ours, plain = self.judge.distances(view, learned), self.judge.distances(view, None)
        for distances, pair in zip(plain, pairs, strict=True):
            distances *= parity(*pair)
        for blend in sorted(blends):
            yield (
                blend,
                [a.lerp(b, blend) if blend else a for a, b in zip(ours, plain, strict=True)],
            )

"""Choosing a form's settings from held-out data, one after another.

1. The preconditioning, by a closed-form stand-in for the metric that it would lead to.
2. The step rule, by short runs.
3. The stopping point, by doubling the best run's length while that helps.
4. How much plain distance to blend in, which guards the first hit and limits overfitting.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

from torch import Tensor

from mxl_torch._maps.projection import Projection
from mxl_torch._runtime.threads import Once, together
from mxl_torch.metric.fitting.forms import FORMS, as_form
from mxl_torch.metric.fitting.forms.hybrid import default_joining
from mxl_torch.metric.fitting.forms.interface import Option
from mxl_torch.metric.fitting.part import Part
from mxl_torch.metric.fitting.selection.judge import Judge, PerFold
from mxl_torch.metric.fitting.selection.racing import Record, fate, race
from mxl_torch.metric.fitting.settings import Choice, Request, Settings, described
from mxl_torch.metric.fitting.space.blending import blended, mixed, parity
from mxl_torch.metric.fitting.training.model import Model
from mxl_torch.metric.fitting.training.run import Run
from mxl_torch.metric.fitting.training.runs import STEPS, Runs
from mxl_torch.metric.fitting.training.trainer import Trainer
from mxl_torch.metric.supervision.splits.scores import Scores

UNTUNED_STEPS, _LITTLE_DATA, _MUCH_DATA = 100, 1000, 2000
_LEAST_GAIN = 0.001  # for which to train on
_LIGHT_STEPS, _LIGHT_BLEND = 25, 0.35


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
    """What a search chose, its run and its projection on each fold, and its held-out scores."""

    choice: Choice
    runs: Runs
    by_fold: Callable[[int], Projection]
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
    if request.form == "hybrid":
        choice = untuned(as_form(request, "cosine"), whole)
        return replace(choice, joining=default_joining(request, whole))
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

    `previewer` tells whether the form is worth training, and `outcome` trains it. If it is
    ``unrivalled`` by other forms, its run on all rows can start before the outcome is known.
    """

    def __init__(
        self,
        request: Request,
        judge: Judge,
        trainer: Trainer,
        baseline: Scores,
        record: Record,
        unrivalled: bool,
    ) -> None:
        self.request, self.judge, self.trainer, self.baseline = request, judge, trainer, baseline
        self.record, self._tuner = record, judge.for_tuning
        self._plain = baseline.by_side()[0] if judge.split.both else baseline
        self._form, self._pace = FORMS[request.form], _PACES[request.target]
        self._size = judge.parts[0].supervision.size
        self._rules = self._form.step_rules(request, self._size, len(judge.whole.supervision.rows))
        self._quick_parts, self._once = judge.parts[: self._tuner.quick_folds], Once()
        self._afterwards = [judge.whole] if unrivalled and not judge.holds_out_little else []

    @cached_property
    def preconditioning(self) -> tuple[Settings, Settings]:
        """The chosen settings, and those with the best stand-in, which a margin may turn down."""
        self._stage("preconditioning")
        request, whole = self.request, self.judge.whole
        # Until the step rule is chosen, the first one only fills in what the defaults lack.
        chosen = best = Settings.of(self._rules[0] | _defaults(request, whole) | request.fixed())
        for options, margin in self._form.preconditionings(request, whole.supervision):
            candidates = request.candidates(chosen.values(), options)
            chosen, best = self._race("preconditioning", candidates, self._untrained, margin)
        return chosen, best

    def previewer(self) -> Callable[[int], Scores]:
        """What gives a fold's quick scores for the best stand-in, at the request's rank."""
        return partial(self._preview, self.preconditioning[1])

    def _preview(self, settings: Settings, number: int) -> Scores:
        part, rank = self.judge.parts[number], self.request.rank
        if not rank:
            return self._untrained(settings, number)
        mapping = blended(
            part.scatter(settings.view).total, part.basis(settings).stand_in(), 0, rank
        )
        return self._quick(settings, number, mapping)

    @cached_property
    def outcome(self) -> Outcome:
        """Choose the step rule, the length and the blend, and test for a gain."""
        settings, begun = self._choose_step_rule()
        parts = self.judge.parts
        runs = Runs(self.trainer, settings, parts + self._afterwards, begun)
        steps = self._choose_steps(runs)
        self._stage("checking", runs.missing(len(parts), steps))
        learned = runs.train(len(parts), steps, lambda _, mapping: mapping)
        blend, distances, scores = self._choose_blend(settings, learned)
        if self._tuner is not self.judge:
            [(_, distances)] = self._blends(self.judge, settings, learned, [blend])
            scores = self.judge.scores(distances)
        choice, rank = Choice(settings, steps, blend), self.request.rank

        def by_fold(n: int) -> Projection:
            return Model.of(runs[n], parts[n], choice, rank).train(self.trainer, parts[n], steps)

        gained = self.judge.is_gain(distances, scores, self.baseline)
        return Outcome(choice, runs, by_fold, self.judge.with_ten(scores, distances), gained)

    def _stage(self, name: str, steps: int = 0) -> None:
        # What follows is not known yet, so a stage takes more of the bar the longer it is.
        share = 0.5 * steps / (steps + 200) if steps else 0.08
        self.trainer.stage(f"{self.request.form}: {name}", steps, share)

    def _note(self, stage: str, settings: Option, scores: Scores, fate: str) -> None:
        self.record.add(self.request.form, stage, settings, self._tuner, scores, fate)

    def _race(
        self,
        stage: str,
        candidates: list[Settings],
        on_fold: Callable[[Settings, int], Scores],
        margin: float = 0,
    ) -> tuple[Settings, Settings]:
        """The winner if the first candidate has a start of ``margin``, and if it has none."""
        if len(candidates) == 1:
            return candidates[0], candidates[0]
        # What several share is made first, on all the cores. In the race, all but one would wait.
        for view in dict.fromkeys(candidate.view for candidate in candidates):
            first, *others = (candidate for candidate in candidates if candidate.view == view)
            if others:
                together(partial(Part.basis, settings=first), self._quick_parts)
        running, scores = race(self._tuner, candidates, on_fold, {candidates[0]: margin})
        values = {candidate: self._value(scores[candidate]) for candidate in running}
        chosen = max(running, key=lambda one: values[one] + (margin if one == candidates[0] else 0))
        named = [described(candidate.values()) for candidate in candidates]
        varied = [key for key in named[0] if any(one[key] != named[0][key] for one in named)]
        for candidate, names in zip(candidates, named, strict=True):
            option = {key: names[key] for key in varied}
            self._note(stage, option, scores[candidate], fate(candidate, running, chosen))
        return chosen, max(running, key=values.__getitem__)

    def _quick(self, settings: Settings, number: int, mapping: Tensor) -> Scores:
        points = self._tuner.points(number, settings.view, mapping, self._form.ending)
        return self._tuner.on_fold(number, points)

    def _untrained(self, settings: Settings, number: int) -> Scores:
        def scored() -> Scores:
            mapping = self.judge.parts[number].basis(settings).stand_in()
            return self._quick(settings, number, mapping)

        return self._once((settings, number), scored)

    def _value(self, scores: Scores) -> float:
        """The gain, in the direction of search that gains least."""
        sides, worth = zip(scores.by_side(), self._plain.by_side(), strict=True), self.judge.worth
        return min(float(worth(ours).mean() - worth(plain).mean()) for ours, plain in sides)

    def _after(self, steps: int, runs: Runs) -> Scores:
        """The quick scores of the first folds' runs after so many steps."""
        scored = partial(self._quick, runs.settings)
        return Scores.joined(runs.train(len(self._quick_parts), steps, scored))

    def _choose_step_rule(self) -> tuple[Settings, list[Run]]:
        rules = self.request.candidates(self.preconditioning[0].values(), self._rules)
        length = min(self._pace.trial_steps, self.request.steps or STEPS[-1])
        parts = self._quick_parts
        runs: dict[Settings, list[Run]] = {rule: [] for rule in rules}

        def trial(rule: Settings, number: int) -> Scores:
            run = self.trainer.start(parts[number], rule)
            runs[rule].append(run)
            for shorter in (n for n in STEPS if n < length):  # any may be the place to stop
                self.trainer.train(run, parts[number], shorter)
            return self._quick(rule, number, self.trainer.train(run, parts[number], length))

        if len(rules) > 1:
            self._stage("step rule", length * len(rules) * len(parts))
        rule = self._race("step rule", rules, trial)[0]
        return rule, runs[rule]

    def _choose_steps(self, runs: Runs) -> int:
        """Stop once the score falls or stalls. Of equals, the longer run is steadier."""
        noise, patient = self._pace.noise, self._pace.patient and self._size >= _LITTLE_DATA
        # The scores of pairs, triplets and searches show too little of a gain for a short cut.
        ample = self._size >= _MUCH_DATA and self.judge.whole.supervision.complete
        scores: dict[int, Scores] = {}
        values: dict[int, float] = {}
        for steps in [self.request.steps] if self.request.steps else STEPS:
            self._stage("learning", runs.missing(len(self._quick_parts), steps))
            scores[steps] = self._after(steps, runs)
            values[steps] = self._value(scores[steps])
            *earlier, latest = values.values()
            best = max(values.values())
            stalled = len(earlier) > 1 and latest < earlier[-2] + _LEAST_GAIN
            # On much data, one doubling tells. Several folds all pay for the next, as does the run
            # on all rows that follows them.
            if ample and steps >= UNTUNED_STEPS and earlier:
                paying = len(self.judge.folds) + (len(self.judge.folds) > 1)
                stalled |= latest < earlier[-1] + paying * _LEAST_GAIN
            if latest < best - 3 * noise or (stalled and not patient):
                break
        chosen = max(steps for steps, value in values.items() if value > best - noise)
        for steps, found in scores.items():
            self._note("steps", {"steps": steps}, found, fate(steps, [*scores], chosen))
        return chosen

    def _choose_blend(self, settings: Settings, learned: PerFold) -> tuple[float, PerFold, Scores]:
        self._stage("scoring")
        request, best_value, tried = self.request, -float("inf"), {}
        blends = self._form.blends(request) if request.blend is None else [request.blend]
        for blend, distances in self._blends(self._tuner, settings, learned, sorted(blends)):
            scores = tried[blend] = self._tuner.scores(distances)
            value = self._tuner.merit(scores, self._plain)
            if value > best_value:
                best, best_value = (blend, distances, scores), value
            if request.target == "map" and self._value(scores) < best_value - 0.003:
                break
        for blend, scores in tried.items():
            self._note("blend", {"blend": blend}, scores, fate(blend, [*tried], best[0]))
        return best

    def _blends(
        self, judge: Judge, settings: Settings, learned: PerFold, blends: list[float]
    ) -> Iterator[tuple[float, PerFold]]:
        """Each blend, with the held-out distances that it gives."""
        rank, view, ending = self.request.rank, settings.view, self._form.ending
        totals = [part.scatter(view).total for part in judge.parts]
        pairs = list(zip(totals, learned, strict=True))

        def mapping(blend: float, pair: tuple[Tensor, Tensor]) -> Tensor:
            return blended(*pair, blend, rank) if rank else mixed(*pair, blend).float()

        if rank or ending:
            for blend in blends:
                mappings = together(partial(mapping, blend), pairs)
                yield blend, judge.distances(view, mappings, ending)
            return
        # Squared distances are linear in the metric, so a blend needs no new products.
        ours, plain = judge.distances(view, learned), judge.distances(view, None)
        for distances, pair in zip(plain, pairs, strict=True):
            distances *= parity(*pair)
        for blend in blends:
            yield (
                blend,
                [a.lerp(b, blend) if blend else a for a, b in zip(ours, plain, strict=True)],
            )

"""Choosing among the forms and the plain distances, on held-out data."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

from mxl_torch.metric.baseline import baseline
from mxl_torch.metric.fitting.forms import STORING, as_form, requests_by_form
from mxl_torch.metric.fitting.selection.judge import Judge
from mxl_torch.metric.fitting.selection.racing import FAR_AHEAD, Record, fate, race
from mxl_torch.metric.fitting.selection.shown import Shown
from mxl_torch.metric.fitting.selection.tuning import Outcome, Tuning
from mxl_torch.metric.fitting.selection.weighing import weighed
from mxl_torch.metric.fitting.settings import Request
from mxl_torch.metric.fitting.training.trainer import Trainer

_EQUAL = 0.001  # held-out scores this close


@dataclass(frozen=True)
class Verdict:
    """The winning tuning, the plain distance to use if it did not gain, and what `info` says."""

    outcome: Outcome
    fallback: str
    report: dict[str, Any]
    candidates: list[dict[str, Any]]


def contest(request: Request, judge: Judge, trainer: Trainer) -> Verdict:
    """Tune each form that the request allows. Of those that gain, the best wins."""
    requests, plain = requests_by_form(request), judge.plain(request)
    rival = baseline(requests, {name: judge.worth(plain[name]).mean() for name in plain})
    # Without a gain, the caller gets the distance that they expect, unless the other clearly leads.
    expected = "cosine" if request.form == "cosine" else "euclidean"
    fallback = rival if judge.is_ahead(plain[rival], plain[expected]) else expected

    record, trained = Record(), dict.fromkeys(map(_trained, requests))
    tunings = {
        form: Tuning(
            as_form(request, form), judge, trainer, plain[rival], record, len(trained) == 1
        )
        for form in trained
    }

    def finished(running: Collection[str]) -> dict[str, Outcome]:
        return {
            form: weighed(asked, tunings["cosine"]) if form == "hybrid" else tunings[form].outcome
            for form, asked in requests.items()
            if _trained(form) in running
        }

    outcomes = finished(running := _worth_training(tunings, judge, record))
    if not any(outcome.gained for outcome in outcomes.values()):
        outcomes |= finished(tunings.keys() - running)
        outcomes = {form: outcomes[form] for form in requests}
    winner = _winner(outcomes, judge)
    for form, outcome in outcomes.items():
        record.add(form, "form", {}, judge, outcome.scores, fate(form, [*outcomes], winner))

    scores = outcomes[winner].scores
    forms = {form: outcomes[form].scores if form in outcomes else None for form in requests}
    # These forms set the items that they know apart, which flatters them among those.
    shown = Shown(judge.split, among_new=winner in STORING)
    report = shown.report(plain, rival, scores) | {"forms": shown.means(forms)}
    if request.rank and request.rank < judge.whole.signatures.shape[1]:
        report["unreduced"] = shown.means(judge.plain(replace(request, rank=None)))
    return Verdict(outcomes[winner], fallback, report, record.entries)


def _trained(form: str) -> str:
    """The form whose training it needs."""
    return "cosine" if form == "hybrid" else form


def _worth_training(tunings: dict[str, Tuning], judge: Judge, record: Record) -> list[str]:
    """The forms that stay in a race before any training."""
    if len(tunings) == 1:
        return list(tunings)
    # On new classes a kernel is costly and seldom better, so it has to lead.
    starts = {"kernel": -2 * FAR_AHEAD} if judge.split.new_classes or judge.split.both else {}
    tuner = judge.for_tuning
    ready = {form: tuning.previewer() for form, tuning in tunings.items()}
    running, previews = race(tuner, [*ready], lambda form, number: ready[form](number), starts)
    if judge.split.both:
        running.append("cosine")  # this race does not show what its evidence adds for known classes
    for form, scores in previews.items():
        record.add(form, "preview", {}, tuner, scores, "kept" if form in running else "dropped")
    return running


def _winner(outcomes: dict[str, Outcome], judge: Judge) -> str:
    """The best that gained, or else the nearest miss.

    A form that stores training rows needs a clear lead, and the simpler of two equals wins.
    """
    scores = {form: outcome.scores for form, outcome in outcomes.items()}
    means = {form: judge.worth(found).mean() for form, found in scores.items()}
    gained = [form for form, outcome in outcomes.items() if outcome.gained]
    best = max(gained or outcomes, key=means.__getitem__)
    close = [form for form in gained if not judge.is_ahead(scores[best], scores[form])]
    if light := [form for form in close if form not in STORING]:
        return max(light, key=lambda form: means[form] + (_EQUAL if form == light[0] else 0))
    return close[0] if close else best

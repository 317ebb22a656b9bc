"""Choosing among the forms and the plain distances, on held-out data."""

from dataclasses import dataclass
from typing import Any

from mxl_torch.metric.fitting.forms import FORMS, requests_by_form
from mxl_torch.metric.fitting.selection.judge import Judge
from mxl_torch.metric.fitting.selection.tuning import Outcome, Tuning
from mxl_torch.metric.fitting.settings import Request
from mxl_torch.metric.fitting.training.trainer import Trainer
from mxl_torch.metric.supervision.interface import Scores

# The gaps in held-out score that decide a form's fate before training, and after its trial runs.
_UNTRAINED_SLACK, _TRIAL_SLACK = 0.02, 0.04


@dataclass(frozen=True)
class Verdict:
    """The winning search, the plain distance to use if it did not gain, and the scores to show."""

    outcome: Outcome
    fallback: str
    report: dict[str, Any]


def contest(request: Request, judge: Judge, trainer: Trainer) -> Verdict:
    """Search each form that the request allows. The simpler wins unless the gain is clear."""
    plain = {"euclidean": judge.euclidean(request), "cosine": judge.cosine(request)}
    baseline, fallback = _baseline_and_fallback(request, plain, judge)

    requests = requests_by_form(request)
    searches = [Tuning(own, judge, trainer, plain[baseline]) for own in requests.values()]
    for search in searches:
        search.choose_preconditioning()
    if len(searches) > 1:
        searches = _worth_training(searches, judge)
    for search in searches:
        search.choose_step_rule()
    if len(searches) > 1:
        searches = _worth_finishing(searches, judge)
    outcomes = {search.request.form: search.finish() for search in searches}

    winner = _winner(list(outcomes.values()), judge)
    forms = {name: outcomes[name].scores if name in outcomes else None for name in requests}
    # Such a form sets the items that it knows apart, which flatters it among them.
    among_new = FORMS[winner.choice.settings.form].memorises
    report = judge.report(plain | {"learned": winner.scores}, forms, among_new)
    report["baseline"] = baseline
    return Verdict(winner, fallback, report)


def _baseline_and_fallback(
    request: Request, plain: dict[str, Scores], judge: Judge
) -> tuple[str, str]:
    """The plain distance that a metric has to beat, and the one to return if none does.

    The first is the better of the two, by however little. The second is what the caller would
    expect, unless the other is clearly better.
    """
    if request.form == "linear":
        return "euclidean", "euclidean"  # the caller relies on getting one matrix
    better = max(plain, key=lambda name: judge.worth(plain[name]).mean())
    expected = "cosine" if request.form == "cosine" else "euclidean"
    return better, better if judge.is_ahead(plain[better], plain[expected]) else expected


def _worth_training(searches: list[Tuning], judge: Judge) -> list[Tuning]:
    """The searches that do not trail a simpler one before any training.

    On new classes, a form that memorises is costly and seldom better, so it has to lead.
    """
    previews, kept = [search.untrained_scores() for search in searches], []
    for place, (search, own) in enumerate(zip(searches, previews, strict=True)):
        if judge.new_classes and FORMS[search.request.form].memorises:
            passes = (judge.is_ahead(own, other, _UNTRAINED_SLACK) for other in previews[:place])
        else:
            passes = (
                not judge.is_ahead(other, own, _UNTRAINED_SLACK) for other in previews[:place]
            )
        if all(passes):
            kept.append(search)
    return kept


def _worth_finishing(searches: list[Tuning], judge: Judge) -> list[Tuning]:
    """The searches that are not far behind another after their short trial runs."""
    previews = [search.trial_scores() for search in searches]
    return [
        search
        for search, own in zip(searches, previews, strict=True)
        if not any(judge.is_ahead(other, own, _TRIAL_SLACK) for other in previews)
    ]


def _winner(outcomes: list[Outcome], judge: Judge) -> Outcome:
    """The simplest that gained and that no other is clearly ahead of; or else the nearest miss."""
    gained = [outcome for outcome in outcomes if outcome.gained]
    best = max(gained or outcomes, key=lambda outcome: judge.worth(outcome.scores).mean())
    return next((own for own in gained if not judge.is_ahead(best.scores, own.scores)), best)

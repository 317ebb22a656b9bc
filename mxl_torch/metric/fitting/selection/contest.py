"""Choosing among the forms and the plain distances, on held-out data."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from mxl_torch._inputs.arrays import Array
from mxl_torch.metric.baseline import baseline
from mxl_torch.metric.fitting.forms import FORMS, requests_by_form
from mxl_torch.metric.fitting.selection.judge import Judge
from mxl_torch.metric.fitting.selection.tuning import Outcome, Tuning
from mxl_torch.metric.fitting.settings import Request
from mxl_torch.metric.fitting.training.trainer import Trainer
from mxl_torch.metric.supervision.interface import Split
from mxl_torch.metric.supervision.splits.scores import Scores
from mxl_torch.retrieval.scoring.intervals import mean_gain

# The gaps in held-out score that decide a form's fate before training, and after its trial runs.
_UNTRAINED_SLACK, _TRIAL_SLACK = 0.02, 0.04


@dataclass(frozen=True)
class Verdict:
    """The winning tuning, the plain distance to use if it did not gain, and the scores to show."""

    outcome: Outcome
    fallback: str
    report: dict[str, Any]


def contest(request: Request, judge: Judge, trainer: Trainer) -> Verdict:
    """Tune each form that the request allows. The simpler wins unless the gain is clear."""
    requests, plain = requests_by_form(request), judge.plain(request)
    rival = baseline(requests, {name: judge.worth(plain[name]).mean() for name in plain})
    # Without a gain, the caller gets the distance that they expect, unless the other clearly leads.
    expected = "cosine" if request.form == "cosine" else "euclidean"
    fallback = rival if judge.is_ahead(plain[rival], plain[expected]) else expected

    tunings = [Tuning(asked, judge, trainer, plain[rival]) for asked in requests.values()]
    for tuning in tunings:
        tuning.choose_preconditioning()
    if len(tunings) > 1:
        tunings = _worth_training(tunings, judge)
    for tuning in tunings:
        tuning.choose_step_rule()
    if len(tunings) > 1:
        tunings = _worth_finishing(tunings, judge)
    outcomes = {tuning.request.form: tuning.finish() for tuning in tunings}

    winner = _winner(list(outcomes.values()), judge)
    forms = {name: outcomes[name].scores if name in outcomes else None for name in requests}
    # Such a form sets the items that it knows apart, which flatters it among them.
    among_new = FORMS[winner.choice.settings.form].memorises
    shown = _Shown(judge.split, among_new)
    report = shown.facts(winner.scores) | shown.means(plain | {"learned": winner.scores})
    report |= {"forms": shown.means(forms), "baseline": rival}
    report["intervals"] = shown.intervals(winner.scores - plain[rival])
    if request.rank and request.rank < judge.whole.signatures.shape[1]:
        report["unreduced"] = shown.means(judge.plain(replace(request, rank=None)))
    return Verdict(winner, fallback, report)


@dataclass(frozen=True)
class _Shown:
    """What users are told of held-out scores. ``among_new`` leaves out the items learned from."""

    split: Split
    among_new: bool

    def facts(self, scores: Scores) -> dict[str, Any]:
        facts: dict[str, Any] = {"kind": self.split.kind, "queries": len(self._queries(scores))}
        if self.split.gallery:
            facts["gallery"] = self.split.gallery[0 if self.among_new else 1]
        return facts | self.split.facts

    def means(self, named: Mapping[str, Scores | None]) -> dict[str, Any]:
        return {
            name: scores and {key: float(v.mean()) for key, v in self._columns(scores).items()}
            for name, scores in named.items()
        }

    def intervals(self, gains: Scores) -> dict[str, list[float]]:
        shared = self._queries(gains).draws, self._queries(gains).classes
        return {key: [*mean_gain(v, shared)[1:]] for key, v in self._columns(gains).items()}

    def _queries(self, scores: Scores) -> Scores:
        return scores.by_side()[0] if self.split.first_side_only else scores

    def _columns(self, scores: Scores) -> dict[str, Array]:
        columns = self._queries(scores).shown[:, 0 if self.among_new else 1].T
        return dict(zip(self.split.folds[0][1].names, columns, strict=True))


def _worth_training(tunings: list[Tuning], judge: Judge) -> list[Tuning]:
    """The tunings that do not trail a simpler one before any training.

    On new classes, a form that memorises is costly and seldom better, so it has to lead.
    """
    previews, kept = [tuning.untrained_scores() for tuning in tunings], []
    for place, (tuning, preview) in enumerate(zip(tunings, previews, strict=True)):
        if judge.split.new_classes and FORMS[tuning.request.form].memorises:
            passes = (
                judge.is_ahead(preview, other, _UNTRAINED_SLACK) for other in previews[:place]
            )
        else:
            passes = (
                not judge.is_ahead(other, preview, _UNTRAINED_SLACK) for other in previews[:place]
            )
        if all(passes):
            kept.append(tuning)
    return kept


def _worth_finishing(tunings: list[Tuning], judge: Judge) -> list[Tuning]:
    """The tunings that are not far behind another after their short trial runs."""
    previews = [tuning.trial_scores() for tuning in tunings]
    return [
        tuning
        for tuning, preview in zip(tunings, previews, strict=True)
        if not any(judge.is_ahead(other, preview, _TRIAL_SLACK) for other in previews)
    ]


def _winner(outcomes: list[Outcome], judge: Judge) -> Outcome:
    """The simplest that gained and that no other is clearly ahead of; or else the nearest miss."""
    gained = [outcome for outcome in outcomes if outcome.gained]
    best = max(gained or outcomes, key=lambda outcome: judge.worth(outcome.scores).mean())
    return next((rival for rival in gained if not judge.is_ahead(best.scores, rival.scores)), best)

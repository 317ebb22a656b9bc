"""The one check, which chooses among a plain distance, the frozen metric and the tuned one."""

from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from mxl_torch._runtime.progress import portion
from mxl_torch.metric.baseline import baseline
from mxl_torch.metric.fitting import choosing, findings
from mxl_torch.metric.fitting.choosing import Candidate, Trials
from mxl_torch.metric.fitting.evidence import evidence_outputs
from mxl_torch.metric.fitting.job import Job
from mxl_torch.metric.fitting.plain import PLAIN, plain
from mxl_torch.metric.fitting.scoring import BySide, mean_worth
from mxl_torch.metric.fitting.settings import Settings, completed
from mxl_torch.metric.fitting.splitting import Split
from mxl_torch.metric.fitting.training import Training
from mxl_torch.metric.fitting.tuning import Tuner, with_share
from mxl_torch.metric.fitting.verdict import harms, is_ahead, is_gain
from mxl_torch.metric.supervision.interface import Supervision

_SHARES = (1.0, 0.5)  # of the tuned signature, each tried if the last harmed some side


@dataclass(frozen=True)
class Check:
    """What the folds showed, on the signatures of their ``trials``.

    ``kept`` is the learned candidate, or the plain distance that the ``fallback`` names if that had
    no gain. ``settings`` are the learned one's in either case. ``plain`` has the plain distances'
    scores, and ``info`` is for ``metric.info``. ``begun`` is the run on all rows, if that kept pace
    with the folds'.
    """

    trials: Trials
    settings: Settings
    kept: Candidate
    fallback: str | None
    plain: dict[str, BySide]
    info: dict[str, Any]
    begun: Training | None = None

    @property
    def split(self) -> Split:
        return self.trials.split


def checked(job: Job, whole: Supervision, folds: Split, asked: Settings) -> Check:
    """Choose the open settings on the folds, and see whether they beat a plain distance there."""
    trials = Trials([job] * len(folds.folds), folds, asked.target)
    plains = {name: _plain(trials, name, asked) for name in PLAIN}
    scores = {name: candidate.scores for name, candidate in plains.items()}
    unreduced = _unreduced(trials, asked) if asked.rank else scores
    rival = baseline([asked.form], {name: mean_worth(scores[name]) for name in PLAIN})
    learned, alone, begun = _chosen(trials, whole, asked, unreduced, scores[rival])
    gain = job.team.agree(is_gain(folds, learned.points, learned.scores, scores[rival]))

    held = findings.held_out(folds, scores | {"learned": learned.scores}, rival)
    held["forms"] = _forms(folds, alone, learned)
    if asked.rank and asked.rank < job.width:
        held["unreduced"] = {name: findings.means(folds, unreduced[name]) for name in PLAIN}
    info = {"gain": gain, "held_out": held, "candidates": trials.tried}
    if gain:
        return Check(trials, learned.settings, learned, None, scores, info, begun)
    # Without a gain, the caller gets the distance that they expect, unless the other clearly leads.
    expected = "cosine" if learned.settings.temperature else "euclidean"
    fallback = rival if is_ahead(folds, scores[rival], scores[expected]) else expected
    return Check(trials, learned.settings, plains[fallback], fallback, scores, info)


def checked_tuned(frozen: Check, tuner: Tuner, asked: Settings) -> tuple[Check | None, BySide]:
    """The same with a block that each fold tunes, if that beats the frozen one; and its scores."""
    job, folds, rival = frozen.trials.job, frozen.split, frozen.info["held_out"]["baseline"]
    with portion(0.7):
        jobs = tuner.tuned(job, {f"fold {n}": fold.train for n, fold in enumerate(folds.folds)})
    for share in _SHARES:
        trials = Trials([with_share(job, one, share) for one in jobs], folds, asked.target)
        unreduced, before = _unreduced(trials, asked), frozen.kept.scores
        learned, alone, _ = _chosen(trials, tuner.supervision, asked, unreduced, before)
        if not harms(learned.scores, before):
            break
    else:
        return None, learned.scores
    # Tuning gains more often than not, so any lead will do, once the plain distance is beaten.
    is_better = is_ahead(folds, learned.scores, before, 0) and is_gain(
        folds, learned.points, learned.scores, frozen.plain[rival]
    )
    if not job.team.agree(is_better):
        return None, learned.scores
    named = frozen.plain | {"learned": learned.scores}
    held = frozen.info["held_out"] | findings.held_out(folds, named, rival)
    held["forms"] = _forms(folds, alone, learned)
    info = {"gain": True, "held_out": held, "candidates": trials.tried}
    return Check(trials, learned.settings, learned, None, frozen.plain, info), learned.scores


def _chosen(
    trials: Trials, whole: Supervision, asked: Settings, plain: dict[str, BySide], rival: BySide
) -> tuple[Candidate, Candidate, Training | None]:
    """What `choosing.learned` gives, once the ``plain`` distances have chosen the scaling."""
    sides = trials.split.sides
    facts = trials.job.width, whole, "new" not in sides
    settings = completed(
        choosing.with_scaling(trials, asked, completed(asked, *facts), plain), *facts
    )
    if asked.form == "best" and ("known" not in sides or evidence_outputs(whole) < 2):
        settings = replace(settings, evidence=None)
    return choosing.learned(trials, asked, settings, rival, whole)


def _forms(folds: Split, *candidates: Candidate) -> dict[str, dict[str, float]]:
    return {one.settings.form: findings.means(folds, one.scores) for one in candidates}


def _unreduced(trials: Trials, asked: Settings) -> dict[str, BySide]:
    return {name: _plain(trials, name, replace(asked, rank=None)).scores for name in PLAIN}


def _plain(trials: Trials, name: str, asked: Settings) -> Candidate:
    def points(number: int) -> Tensor:
        job, fold = trials.jobs[number], trials.split.folds[number]
        projection = plain(name, job.signatures, fold.train.rows, asked.rank, asked.seed)
        return job.points(projection, fold.rows)

    return trials.candidate(asked, points)

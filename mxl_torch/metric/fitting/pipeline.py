"""The stages of a fit: clean, split, check, train and calibrate."""

from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from mxl_torch._inputs.arrays import Array
from mxl_torch._maps.projection import Projection
from mxl_torch._runtime.progress import Task
from mxl_torch._runtime.threads import in_turn, on_cores
from mxl_torch.metric.baseline import baseline
from mxl_torch.metric.compact import Extent
from mxl_torch.metric.fitting import choosing, findings
from mxl_torch.metric.fitting.calibration import calibrated
from mxl_torch.metric.fitting.choosing import Candidate
from mxl_torch.metric.fitting.cleaning import cleaned
from mxl_torch.metric.fitting.evidence import evidence_outputs
from mxl_torch.metric.fitting.frame import sampled
from mxl_torch.metric.fitting.given import Given
from mxl_torch.metric.fitting.job import Job
from mxl_torch.metric.fitting.model import trained
from mxl_torch.metric.fitting.plain import PLAIN, plain
from mxl_torch.metric.fitting.scoring import mean_worth
from mxl_torch.metric.fitting.settings import TABLE_WIDTH, Settings, completed, without_evidence
from mxl_torch.metric.fitting.splitting import Split, split
from mxl_torch.metric.fitting.training import Run, Training, training_mode
from mxl_torch.metric.fitting.verdict import is_ahead, is_gain
from mxl_torch.metric.fitting.whitening import Scatter
from mxl_torch.metric.learned import Metric
from mxl_torch.metric.supervision.interface import Supervision
from mxl_torch.retrieval import overlap


@dataclass(frozen=True)
class Check:
    """What the folds showed.

    ``kept`` is the learned candidate, or the plain distance that the ``fallback`` names if that had
    no gain. ``settings`` are the learned one's in either case. ``info`` is for ``metric.info``.
    ``begun`` is the run on all rows, if that kept pace with the folds'.
    """

    split: Split
    settings: Settings
    kept: Candidate
    fallback: str | None
    info: dict[str, Any]
    begun: Training | None = None


@dataclass(frozen=True)
class Learned:
    """The metric, the run that can train on unless it is a plain distance, and any check."""

    metric: Metric
    settings: Settings
    run: Run | None
    check: Check | None
    job: Job


@training_mode()
def learn(job: Job, given: Given, hashes: Array, asked: Settings) -> Learned:
    """``hashes`` has a fingerprint of each signature."""
    asked.check_fits(job.width)
    # Processes must keep in step, and a device or the caller's own loss may not suit threads.
    with in_turn(job.team.size > 1 or str(job.device) != "cpu" or callable(asked.loss)):
        Task("checking the data", 1, share=0.03, slow=True).advance()
        whole, left_out, folds = on_cores(1, lambda: _prepared(job, given, hashes, asked))
        check = checked(job, whole, folds, asked) if folds else None
        settings = check.settings if check else _unchecked(job, whole, asked)
        fallback, begun = (check.fallback, check.begun) if check else (None, None)
        run, projection = _trained(job, whole, settings, fallback, begun)
        metric = Metric._of(projection, source=given.rows.source)
        if check:
            metric._thresholds, strangers = job.team.lead(
                lambda: calibrated(job, check.split, check.kept.points, projection, asked.seed)
            )
            metric._strangers = strangers if run and given.classes is not None else None

    metric.info = {"rows": len(job.signatures), **given.facts, **left_out}
    metric.info |= check.info if check else {"gain": None, "held_out": None, "candidates": []}
    metric.info |= {"settings": settings.described(), "form": metric.form, "rank": metric.rank}
    seen = given.supervision.queries if given.gallery is not None else given.supervision.items
    metric._sketch, metric._classes = (
        overlap.sketch(hashes[seen]),
        overlap.class_hashes(given.classes),
    )
    metric._extent = extent(job, whole, projection, asked.seed)
    return Learned(metric, settings, run, check, job)


def _prepared(
    job: Job, given: Given, hashes: Array, asked: Settings
) -> tuple[Supervision, dict[str, Any], Split | None]:
    """Clean and split. Both take many small operations, which a second core would only hold up."""
    whole, left_out = cleaned(given, hashes, asked, job.team)
    folds = job.team.lead(lambda: split(job.signatures, whole, asked.holdout, asked.seed))
    return whole, left_out, folds


def checked(job: Job, whole: Supervision, folds: Split, asked: Settings) -> Check:
    """Choose the open settings on the folds, and see whether they beat a plain distance there."""
    trials = choosing.Trials(job, folds, asked.target)
    plains = {name: _plain(trials, name, asked) for name in PLAIN}
    scores = unreduced = {name: candidate.scores for name, candidate in plains.items()}
    if asked.rank:
        unreduced = {name: _plain(trials, name, replace(asked, rank=None)).scores for name in PLAIN}
    rival = baseline([asked.form], {name: mean_worth(scores[name]) for name in PLAIN})

    facts = job.width, whole, "new" not in folds.sides
    scaled = choosing.with_scaling(trials, asked, completed(asked, *facts), unreduced)
    settings = completed(scaled, *facts)
    if asked.form == "best" and ("known" not in folds.sides or evidence_outputs(whole) < 2):
        settings = replace(settings, evidence=None)
    learned, alone, begun = choosing.learned(trials, asked, settings, scores[rival], whole)
    gain = job.team.agree(is_gain(folds, learned.points, learned.scores, scores[rival]))

    held = findings.held_out(folds, scores | {"learned": learned.scores}, rival)
    held["forms"] = {
        one.settings.form: findings.means(folds, one.scores) for one in (alone, learned)
    }
    if asked.rank and asked.rank < job.width:
        held["unreduced"] = {name: findings.means(folds, unreduced[name]) for name in PLAIN}
    info = {"gain": gain, "held_out": held, "candidates": trials.tried}
    if gain:
        return Check(folds, learned.settings, learned, None, info, begun)
    # Without a gain, the caller gets the distance that they expect, unless the other clearly leads.
    expected = "cosine" if learned.settings.temperature else "euclidean"
    fallback = rival if is_ahead(folds, scores[rival], scores[expected]) else expected
    return Check(folds, learned.settings, plains[fallback], fallback, info)


def _plain(trials: choosing.Trials, name: str, asked: Settings) -> Candidate:
    def points(number: int) -> Tensor:
        job, fold = trials.job, trials.split.folds[number]
        projection = plain(name, job.signatures, fold.train.rows, asked.rank, asked.seed)
        return job.points(projection, fold.rows)

    return trials.candidate(asked, points)


def _unchecked(job: Job, whole: Supervision, asked: Settings) -> Settings:
    """The recipe as it stands. A table gets no evidence, whose weight only a check could tell."""
    settings = completed(asked, job.width, whole, is_closed=False)
    suits = whole.kind == "labels" and job.width > TABLE_WIDTH and not asked.rank
    if asked.form == "hybrid" or (asked.form == "best" and suits):
        return settings.as_form("hybrid")
    return without_evidence(settings)


def _trained(
    job: Job, whole: Supervision, settings: Settings, fallback: str | None, begun: Training | None
) -> tuple[Run | None, Projection]:
    """The run on all of a supervision and its projection, or else the named plain distance."""
    if fallback:
        arguments = fallback, job.signatures, whole.rows, settings.rank, settings.seed
        return None, job.team.lead(lambda: plain(*arguments))
    assert settings.steps
    task = Task("learning from all rows", settings.steps, "steps", 0.9, slow=True)
    training = begun or _begun(job, whole, settings)
    outputs = evidence_outputs(whole) if settings.evidence else 0
    return training.run, trained(training, settings, outputs, task)


def _begun(job: Job, whole: Supervision, settings: Settings) -> Training:
    space = job.team.lead(
        lambda: Scatter.of(job.signatures, whole, settings).space(
            settings.shrinkage, settings.subspace
        )
    )
    return Training(job, whole, Run(space, without_evidence(settings), job.device), "all")


@training_mode()
def of_first_fold(learned: Learned) -> Metric:
    """The metric that the check's first fold had, which has not seen that fold's held-out rows."""
    assert learned.check
    job, train = replace(learned.job, checkpoint=None), learned.check.split.folds[0].train
    projection = _trained(job, train, learned.settings, learned.check.fallback, None)[1]
    metric = Metric._of(projection, learned.metric.info, learned.metric.source)
    metric._extent = extent(job, train, projection, learned.settings.seed)
    return metric


def extent(job: Job, supervision: Supervision, projection: Projection, seed: int) -> Extent:
    """That of the training rows' points."""
    return Extent.of(job.points(projection, sampled(supervision.rows, 500, seed)).numpy())

"""The stages of a fit: clean, split, check, train and calibrate, frozen and then tuned."""

from dataclasses import dataclass, replace
from typing import Any

from mxl_torch._inputs.arrays import Array
from mxl_torch._maps.projection import Projection
from mxl_torch._runtime.progress import Task, portion
from mxl_torch._runtime.threads import in_turn, on_cores
from mxl_torch.data.images.tuning.tuned import with_tuning
from mxl_torch.metric.compact import Extent
from mxl_torch.metric.fitting import findings
from mxl_torch.metric.fitting.calibration import calibrated
from mxl_torch.metric.fitting.checking import Check, checked, checked_tuned
from mxl_torch.metric.fitting.cleaning import cleaned
from mxl_torch.metric.fitting.evidence import evidence_outputs
from mxl_torch.metric.fitting.frame import sampled
from mxl_torch.metric.fitting.given import Given
from mxl_torch.metric.fitting.job import Job
from mxl_torch.metric.fitting.model import trained
from mxl_torch.metric.fitting.photos import Wish, tuner_for
from mxl_torch.metric.fitting.plain import plain
from mxl_torch.metric.fitting.settings import TABLE_WIDTH, Settings, completed, without_evidence
from mxl_torch.metric.fitting.splitting import Split, split
from mxl_torch.metric.fitting.training import Run, Training, training_mode
from mxl_torch.metric.fitting.tuning import Tuner, of_both, with_share
from mxl_torch.metric.fitting.whitening import Scatter
from mxl_torch.metric.learned import Metric
from mxl_torch.metric.supervision.interface import Supervision
from mxl_torch.retrieval import overlap


@dataclass(frozen=True)
class Learned:
    """The metric, the run that can train on unless it is a plain distance, and any check.

    For a tuned metric, ``frozen`` is what the fit gave without tuning.
    """

    metric: Metric
    settings: Settings
    run: Run | None
    check: Check | None
    job: Job
    frozen: "Learned | None" = None


@training_mode()
def learn(
    job: Job, given: Given, hashes: Array, asked: Settings, wish: Wish | None = None
) -> Learned:
    """``hashes`` has a fingerprint of each signature. With a ``wish``, photos may be tuned on."""
    asked.check_fits(job.width)
    # Processes must keep in step, and a device or the caller's own loss may not suit threads.
    with in_turn(job.team.size > 1 or str(job.device) != "cpu" or callable(asked.loss)):
        Task("checking the data", 1, share=0.03, slow=True).advance()
        # Cleaning and splitting take many small operations, which a second core would hold up.
        whole, left_out = on_cores(1, lambda: cleaned(given, hashes, asked, job.team))
        tuner, cause = tuner_for(given, whole, asked, job, wish) if wish else (None, "")
        folds = on_cores(1, lambda: _folds(job, tuner.supervision if tuner else whole, asked))
        with portion(0.1 if tuner else 1):
            check = checked(job, whole, folds, asked) if folds else None
            settings = check.settings if check else _unchecked(job, whole, asked)
            learned = _finished(job, given, whole, settings, check)
        if tuner and wish:
            learned, facts = _tuned(learned, given, tuner, asked, wish.insists)
            left_out |= {"tuning": facts}
        elif cause:
            left_out |= {"tuning": {"kept": False, "cause": cause}}

    metric, check = learned.metric, learned.check
    metric.info = {"rows": len(job.signatures), **given.facts, **left_out}
    metric.info |= check.info if check else {"gain": None, "held_out": None, "candidates": []}
    metric.info |= {"settings": learned.settings.described()}
    metric.info |= {"form": metric.form, "rank": metric.rank}
    seen = given.supervision.queries if given.gallery is not None else given.supervision.items
    metric._sketch, metric._classes = (
        overlap.sketch(hashes[seen]),
        overlap.class_hashes(given.classes),
    )
    return learned


def _folds(job: Job, whole: Supervision, asked: Settings) -> Split | None:
    return job.team.lead(lambda: split(job.signatures, whole, asked.holdout, asked.seed))


def _finished(
    job: Job,
    given: Given,
    whole: Supervision,
    settings: Settings,
    check: Check | None,
    frozen: Learned | None = None,
) -> Learned:
    """Train on all of a supervision, and calibrate on the rows that the folds held out."""
    fallback, begun = (check.fallback, check.begun) if check else (None, None)
    run, projection = _trained(job, whole, settings, fallback, begun)
    metric = _metric(job, projection, given.rows.source, frozen.metric if frozen else None)
    if check:
        metric._thresholds, tables = job.team.lead(
            lambda: calibrated(job, check.split, check.kept.points, projection, settings.seed)
        )
        metric._tables = tables if run and given.classes is not None else {}
    metric._extent = extent(job, whole, projection, settings.seed)
    return Learned(metric, settings, run, check, job, frozen)


def _tuned(
    frozen: Learned, given: Given, tuner: Tuner, asked: Settings, insists: bool
) -> tuple[Learned, dict[str, Any]]:
    """The better of the frozen fit and the tuned one, and ``info["tuning"]``."""
    facts: dict[str, Any] = {"kept": False, "block": tuner.block.name, "photos": len(tuner.rows)}
    check, settings, share = None, frozen.settings, 1.0
    if frozen.check:
        with portion(0.8):
            check, scores = checked_tuned(frozen.check, tuner, asked)
        named = {"frozen": frozen.check.kept.scores, "tuned": scores}
        facts["held_out"] = findings.by_side(frozen.check.split, named)
        if not check:
            return frozen, facts | {"cause": "it showed no gain that spares all classes"}
        settings, share = check.settings, check.trials.job.share
    elif not insists:
        return frozen, facts | {"cause": "there is too little data to check it"}
    [job] = tuner.tuned(frozen.job, {"all": tuner.supervision})
    job = with_share(frozen.job, job, share)
    learned = _finished(job, given, tuner.supervision, settings, check, frozen)
    return learned, facts | {"kept": True, "share": share}


def _metric(
    job: Job, projection: Projection, source: dict[str, Any], frozen: Metric | None
) -> Metric:
    """For a projection of the job's signatures. If those are tuned, it takes both halves."""
    if not frozen:
        return Metric._of(projection, source=source)
    metric = Metric._of(of_both(projection, job.share), source=with_tuning(source, job.tuning))
    metric._frozen = frozen._projection
    return metric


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
    job = replace(learned.check.trials.jobs[0], checkpoint=None)
    train, frozen = learned.check.split.folds[0].train, learned.frozen
    projection = _trained(job, train, learned.settings, learned.check.fallback, None)[1]
    metric = _metric(
        job, projection, learned.metric.source, of_first_fold(frozen) if frozen else None
    )
    metric.info = learned.metric.info
    metric._extent = extent(job, train, projection, learned.settings.seed)
    return metric


def extent(job: Job, supervision: Supervision, projection: Projection, seed: int) -> Extent:
    """That of the training rows' points."""
    return Extent.of(job.points(projection, sampled(supervision.rows, 500, seed)).numpy())

"""The stages of a fit: clean, split, check, train and calibrate."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch

from mxl_torch._inputs.arrays import Array
from mxl_torch._maps.projection import Projection
from mxl_torch._runtime.progress import Task
from mxl_torch._runtime.threads import in_turn, together
from mxl_torch.metric.baseline import baseline
from mxl_torch.metric.compact import Extent
from mxl_torch.metric.fitting import findings
from mxl_torch.metric.fitting.calibration import calibrated
from mxl_torch.metric.fitting.choosing import Candidate, Chooser
from mxl_torch.metric.fitting.cleaning import cleaned
from mxl_torch.metric.fitting.evidence import evidence_outputs
from mxl_torch.metric.fitting.frame import sampled
from mxl_torch.metric.fitting.given import Given
from mxl_torch.metric.fitting.job import Job
from mxl_torch.metric.fitting.model import trained
from mxl_torch.metric.fitting.plain import PLAIN, plain
from mxl_torch.metric.fitting.scoring import mean_worth, scored
from mxl_torch.metric.fitting.settings import TABLE_WIDTH, Settings, completed, without_evidence
from mxl_torch.metric.fitting.splitting import Split, split
from mxl_torch.metric.fitting.training import Run, Training, training_mode
from mxl_torch.metric.fitting.verdict import is_ahead, is_gain
from mxl_torch.metric.fitting.whitening import whitened
from mxl_torch.metric.learned import Metric
from mxl_torch.metric.supervision.interface import Supervision, class_count
from mxl_torch.retrieval import overlap


@dataclass(frozen=True)
class Check:
    """What the folds showed.

    ``kept`` is the learned candidate, or the plain distance that the ``fallback`` names if that had
    no gain. ``settings`` are the learned one's in either case, and ``info`` has keys of the metric's.
    """

    split: Split
    settings: Settings
    kept: Candidate
    fallback: str | None
    info: dict[str, Any]


@dataclass(frozen=True)
class Learned:
    """The metric, the run that can train on unless it is a plain distance, and any check."""

    metric: Metric
    settings: Settings
    run: Run | None
    check: Check | None


@training_mode()
def learn(job: Job, given: Given, hashes: Array, asked: Settings) -> Learned:
    """``hashes`` has a fingerprint of each signature."""
    asked.check_fits(job.width)
    # Processes must keep in step, and a device or the caller's own loss may not suit threads.
    with in_turn(job.team.size > 1 or str(job.device) != "cpu" or callable(asked.loss)):
        Task("checking the data", 1, share=0.03, slow=True).advance()
        whole, left_out = cleaned(given, hashes, asked, job.team)
        folds = split(job.signatures, whole, asked.holdout, asked.seed)
        check = folds and checked(job, whole, folds, asked)
        settings = check.settings if check else _unchecked(job, whole, asked)
        if check and check.fallback:
            fallback = partial(plain, check.fallback, job.signatures, whole.rows, asked.rank)
            run, projection = None, job.team.lead(lambda: fallback(asked.seed))
        else:
            run, projection = _on_all_rows(job, whole, settings)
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
    return Learned(metric, settings, run, check)


def checked(job: Job, whole: Supervision, folds: Split, asked: Settings) -> Check:
    """Choose the open settings on the folds, and see whether they beat a plain distance there."""
    plains = {name: _plain_candidate(name, job, folds, asked) for name in PLAIN}
    scores = {name: candidate.scores for name, candidate in plains.items()}
    rival = baseline([asked.form], {name: mean_worth(scores[name]) for name in PLAIN})

    complete = partial(completed, width=job.width, classes=class_count(whole))
    chooser = Chooser(job, folds, complete, [])
    has_classes = "known" in folds.sides and evidence_outputs(whole, asked) > 1
    joins = asked.form == "hybrid" or (asked.form == "best" and has_classes)
    learned, alone = chooser.choose(asked, joins, scores[rival])
    gain = job.team.agree(is_gain(folds, learned.points, learned.scores, scores[rival]))

    held = findings.held_out(folds, scores | {"learned": learned.scores}, rival)
    held["forms"] = {
        one.settings.form: findings.means(folds, one.scores) for one in (alone, learned)
    }
    if asked.rank and asked.rank < job.width:
        unreduced = (_plain_candidate(n, job, folds, replace(asked, rank=None)) for n in PLAIN)
        held["unreduced"] = {
            name: findings.means(folds, one.scores)
            for name, one in zip(PLAIN, unreduced, strict=True)
        }
    info = {"gain": gain, "held_out": held, "candidates": chooser.tried}
    if gain:
        return Check(folds, learned.settings, learned, None, info)
    # Without a gain, the caller gets the distance that they expect, unless the other clearly leads.
    expected = "cosine" if learned.settings.temperature else "euclidean"
    fallback = rival if is_ahead(folds, scores[rival], scores[expected]) else expected
    return Check(folds, learned.settings, plains[fallback], fallback, info)


def _plain_candidate(name: str, job: Job, folds: Split, asked: Settings) -> Candidate:
    def of_fold(number: int) -> tuple[Projection, torch.Tensor]:
        fold = folds.folds[number]
        projection = plain(name, job.signatures, fold.train.rows, asked.rank, asked.seed)
        return projection, job.points(projection, fold.rows)

    projections, points = zip(*together(of_fold, range(len(folds.folds))), strict=True)
    scores = scored(folds, points.__getitem__, asked.target, job.team)
    return Candidate(asked, [*projections], [*points], scores)


def _unchecked(job: Job, whole: Supervision, asked: Settings) -> Settings:
    """The recipe as it stands. A table gets no evidence, whose weight only a check could tell."""
    settings = completed(asked, job.width, class_count(whole))
    suits = whole.kind == "labels" and job.width > TABLE_WIDTH and not asked.rank
    if asked.form == "hybrid" or (asked.form == "best" and suits):
        return settings.as_form("hybrid")
    return without_evidence(settings)


def _on_all_rows(job: Job, whole: Supervision, settings: Settings) -> tuple[Run, Projection]:
    assert settings.steps
    task = Task("learning from all rows", settings.steps, "steps", 0.9, slow=True)
    space = job.team.lead(lambda: whitened(job.signatures, whole, settings))
    run = Run(space, without_evidence(settings), job.device)
    outputs = evidence_outputs(whole, settings) if settings.evidence else 0
    return run, trained(Training(job, whole, run, "all"), settings, outputs, task)


def extent(job: Job, supervision: Supervision, projection: Projection, seed: int) -> Extent:
    """That of the training rows' points."""
    return Extent.of(job.points(projection, sampled(supervision.rows, 500, seed)).numpy())

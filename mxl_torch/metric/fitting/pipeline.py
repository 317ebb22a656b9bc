"""`fit`: from signatures and supervision to a `Metric`.

`fit` checks the input and sets up the progress bar and the checkpoint. `learn` has the stages.
"""

import sys
import zlib
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from mxl_torch._inputs.arrays import Array, as_device
from mxl_torch._maps.projection import Projection
from mxl_torch._runtime.processes import Team
from mxl_torch._runtime.progress import aside, showing
from mxl_torch._runtime.storage import PathLike
from mxl_torch._runtime.threads import in_turn, side_by_side, together
from mxl_torch.metric.fitting.bursts import come_in_bursts
from mxl_torch.metric.fitting.calibration import calibrated
from mxl_torch.metric.fitting.expanding import expansion_trial
from mxl_torch.metric.fitting.forms import as_form, checked_request, requests_by_form
from mxl_torch.metric.fitting.given import Given
from mxl_torch.metric.fitting.holdout import Holdout
from mxl_torch.metric.fitting.part import Part
from mxl_torch.metric.fitting.selection.contest import contest
from mxl_torch.metric.fitting.selection.judge import Judge
from mxl_torch.metric.fitting.selection.plain import PLAIN
from mxl_torch.metric.fitting.selection.tuning import untuned
from mxl_torch.metric.fitting.settings import Choice, Request, described
from mxl_torch.metric.fitting.stand_ins import further_folds, stand_ins
from mxl_torch.metric.fitting.training.checkpoint import Checkpoint
from mxl_torch.metric.fitting.training.model import Model
from mxl_torch.metric.fitting.training.trainer import Trainer, training_mode
from mxl_torch.metric.learned import Metric
from mxl_torch.metric.summary import summary
from mxl_torch.retrieval import overlap

_Labels = Callable[[Array], Array]


def fit(
    signatures: Any,
    labels: Any = None,
    *,
    form: str = "linear",
    target: str = "map",
    rank: int | None = None,
    seed: int = 0,
    similar: Any = None,
    dissimilar: Any = None,
    triplets: Any = None,
    gallery: Any = None,
    gallery_labels: Any = None,
    relevant: Any = None,
    groups: Any = None,
    gallery_groups: Any = None,
    unlabelled: Any = None,
    source: dict[str, Any] | None = None,
    progress: bool = True,
    checkpoint: PathLike | None = None,
    checkpoint_every: float = 10.0,
    device: torch.device | str = "cpu",
    distributed: bool = False,
    **overrides: Any,
) -> Metric:
    """Learn a metric with MXL, choosing its settings on held-out training data.

    A signature is the vector that describes one item: an embedding, pixels, or a row of a table.
    If nothing beats a plain distance on the held-out data, that distance is returned, and
    ``metric.info["gain"]`` is False.

    Args:
        signatures: ``(n, d)`` array, tensor, memory map, sparse matrix, data frame, or column of
            vectors. Later frames are matched to a frame's columns by name. A `Dataset`, here or as
            the gallery, brings its labels, groups and source.
        labels: ``(n,)`` classes of any type. For tags, give a list for each row or a multi-hot
            array; rows match if they share a tag.
        form: ``"linear"`` is one matrix, and has to beat Euclidean distance. ``"cosine"`` measures
            angles after a linear map, and ``"kernel"`` after a nonlinear one. ``"hybrid"`` joins
            the cosine form with evidence for the training classes, and serves known and new classes
            at once. ``"best"`` chooses among the four. All but the first have to beat both
            Euclidean and cosine distance.
        target: ``"map"`` serves the whole ranking, and ``"nearest"`` the first hit and k-NN.
        rank: The length of a transformed signature; by default, whatever serves best.
        seed: The same seed gives the same metric on one machine. Processes all use rank 0's.
        similar: Instead of labels, ``(m, 2)`` row numbers of similar pairs.
        dissimilar: With ``similar``, dissimilar pairs; without these, random rows stand in.
        triplets: Instead of labels, ``(m, 3)`` row numbers of anchor, positive and negative.
        gallery: The ``(k, d)`` items that the signatures search as queries.
        gallery_labels: Their classes or tags. An item matches the queries that have its label.
        relevant: Instead of labels, ``(m, 2)`` pairs of a query's row and a gallery row. A third
            column is a grade, and a pair is relevant if that is above 0.
        groups: ``(n,)`` names of each row's shoot, patient or camera. A group is held out whole,
            and rows with one label in one group are neither hits nor misses for each other.
        gallery_groups: ``(k,)`` groups of the gallery, as in `evaluate`.
        unlabelled: The label that means no label, such as -1. Such rows are left out.
        source: For an array, the `Dataset.source` that it came from. It is saved so that queries
            are read as these rows were.
        progress: Show a progress bar and the outcome on standard error.
        checkpoint: A file to save progress to, and to resume from if it exists.
        checkpoint_every: The seconds between those saves.
        device: Where the training steps run.
        distributed: Average the gradients of different minibatches over the processes of
            ``torch.distributed``. All must call with the same data, and all get the result.
        **overrides: Settings to fix, such as ``holdout="classes"`` or ``steps=500``. The list is in
            docs/reference/settings.md.

    Returns:
        The metric. Its ``form`` says what was chosen, and its ``info`` what was measured.

    Raises:
        ValueError: The signatures are not finite, the supervision does not fit them or has nothing
            to compare, a setting is out of range, or the checkpoint is of another fit.
        TypeError: A setting is unknown.
        OSError: The checkpoint cannot be read or written.

    Examples:
        >>> import numpy as np
        >>> rng = np.random.default_rng(0)
        >>> labels = np.arange(200) % 2
        >>> signatures = np.c_[labels + rng.normal(0, 0.1, 200), rng.normal(0, 5, 200)]
        >>> matrix = fit(signatures, labels, progress=False).matrix
        >>> bool(matrix[0, 0] > 100 * matrix[1, 1])
        True
    """
    request = checked_request(form=form, target=target, rank=rank, seed=seed, **overrides)
    team = Team.of(distributed)
    # With seeds of their own, the processes would train on each other's held-out rows.
    request = replace(request, seed=team.agree(request.seed))
    given = Given.of(
        signatures,
        groups,
        labels=labels,
        unlabelled=unlabelled,
        gallery=gallery,
        gallery_labels=gallery_labels,
        gallery_groups=gallery_groups,
        relevant=relevant,
        similar=similar,
        dissimilar=dissimilar,
        triplets=triplets,
    )
    whole = Part("all", given.signatures, given.supervision, request.seed, team)
    identity = _identity(whole) | described(vars(request))
    saved = (
        None
        if checkpoint is None
        else Checkpoint(Path(checkpoint), checkpoint_every, identity, team)
    )
    whole.discriminants = saved.discriminants if saved else True

    shown = progress and team.leads
    with showing(shown):
        metric, _ = learn(whole, request, Trainer(as_device(device), saved), given.labels)
    learned_from = whole.supervision.scope if gallery is None else whole.supervision.rows
    sketch = overlap.sketch(whole.hashes[learned_from[learned_from < len(given.rows)]])
    classes = overlap.class_hashes(given.classes)
    metric = metric._with(source=source or given.rows.source, _sketch=sketch, _classes=classes)
    if saved:
        saved.write()
    if shown:
        with aside():
            print(summary(metric), file=sys.stderr)
    return metric


@training_mode()
def learn(
    given: Part, request: Request, trainer: Trainer, labels: _Labels | None = None
) -> tuple[Metric, Model | None]:
    """The metric, and unless it is a plain distance, the model that can train on.

    ``labels`` gives those of some rows, by which an index knows the held-out classes.
    """
    # Processes must keep in step, and a device or the caller's own loss may not suit threads.
    with in_turn(given.team.size > 1 or trainer.device.type != "cpu" or callable(request.loss)):
        return _stages(given, request, trainer, labels)


def _stages(
    given: Part, request: Request, trainer: Trainer, labels: _Labels | None
) -> tuple[Metric, Model | None]:
    request.check_fits(given.signatures.shape[1])
    # 1. Leave out rows of zeros and copies, see whether the matches join two kinds of rows, and
    # hold some of the supervision out.
    trainer.stage("checking the data", 0, 0.03)
    holdout, count = Holdout.of(given, request), len(given.signatures)
    whole, judge = holdout.whole, Judge(holdout, request.target)
    info: dict[str, Any] = {"rows": count, **given.supervision.facts(count), **holdout.left_out}
    info |= {"gain": None, "held_out": None, "candidates": []}
    simplest = next(iter(requests_by_form(request).values()))
    choice, fallback, outcome = untuned(simplest, whole), "euclidean", None

    # 2. Choose the form and its settings on that, and test for a gain over plain distance.
    if judge.folds:
        verdict = contest(request, judge, trainer)
        outcome, choice, fallback = verdict.outcome, verdict.outcome.choice, verdict.fallback
        info |= {
            "gain": outcome.gained,
            "held_out": verdict.report,
            "candidates": verdict.candidates,
        }
    values = choice.values()
    info["settings"] = described(vars(as_form(request, values["form"])) | values)

    # 3. Without a gain, fall back on a plain distance. Otherwise, train with those settings on all
    # the supervision, and on any further folds that the stand-ins need.
    model, further = None, []
    if info["gain"] is False:
        projection = PLAIN[fallback](whole, request)
        by_fold = [projection] * len(judge.folds)
    else:
        held = further_folds(holdout) if labels else []
        parts, begun = [whole, *(part for part, _ in held)], {}
        if outcome and judge.holds_out_little:
            begun[whole] = Model.of(outcome.runs[0], judge.parts[0], choice, request.rank)
        elif outcome and (run := outcome.runs.kept_up(whole, choice.steps)):
            begun[whole] = Model.of(run, whole, choice, request.rank)
        trainer.stage("learning from all rows", choice.steps * (len(parts) - len(begun)), 0.95)
        (model, projection), *others = together(
            lambda part: _trained(trainer, choice, request.rank, part, begun.get(part)), parts
        )
        by_fold = judge.each(outcome.by_fold) if outcome else []
        further = [(*fold, own) for fold, (_, own) in zip(held, others, strict=True)]

    # 4. Keep rows of the held-out classes to stand in for unknown queries, find the distances
    # within which few of the held-out non-matches fall, try expansion, and look for bursts.
    unknown = thresholds = None
    if judge.folds:
        named, classes = labels if model else None, info.get("classes", 0)
        unknown, thresholds, verdict.report["expansion"], bursts = whole.team.lead(
            lambda: side_by_side(
                lambda: named and stand_ins(holdout, by_fold, further, projection, named, classes),
                lambda: calibrated(whole, judge.folds, by_fold, projection),
                lambda: expansion_trial(holdout, by_fold),
                lambda: judge.split.parts_bursts and come_in_bursts(whole),
            )
        )
        if judge.split.parts_bursts:
            verdict.report["bursts"] = bursts
    info |= {"form": projection.form, "rank": projection.rank}
    found = {"_thresholds": thresholds, "_stand_ins": unknown, "_extent": whole.extent(projection)}
    return Metric._of(projection, info=info, **found), model


def _trained(
    trainer: Trainer, choice: Choice, rank: int | None, part: Part, begun: Model | None
) -> tuple[Model, Projection]:
    model = begun or Model.of(trainer.start(part, choice.settings), part, choice, rank)
    return model, model.train(trainer, part, choice.steps)


def _identity(whole: Part) -> dict[str, Any]:
    """What tells this fit's data from any other, once all processes are known to share it."""
    data = {
        "signatures": zlib.crc32(whole.hashes.data),
        "supervision": whole.supervision.checksum(),
    }
    if any(theirs != data for theirs in whole.team.gather(data)):
        raise ValueError("the processes were given different data; each needs all of it")
    return data | {"number of processes": whole.team.size}

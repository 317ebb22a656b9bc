"""Learning a metric from rows that arrive in chunks."""

import copy
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import torch

from mxl_torch._inputs.arrays import Array
from mxl_torch._inputs.labels import Labels
from mxl_torch._runtime.progress import Task
from mxl_torch.data.dataset import Dataset
from mxl_torch.metric.fitting.cleaning import cleaned
from mxl_torch.metric.fitting.frame import Frame
from mxl_torch.metric.fitting.given import Given
from mxl_torch.metric.fitting.job import Job
from mxl_torch.metric.fitting.model import trained
from mxl_torch.metric.fitting.pipeline import extent, learn
from mxl_torch.metric.fitting.settings import Settings, without_evidence
from mxl_torch.metric.fitting.training import Run, Training, training_mode
from mxl_torch.metric.fitting.whitening import Space
from mxl_torch.metric.learned import Metric
from mxl_torch.metric.supervision.classes import Classes
from mxl_torch.retrieval import overlap
from mxl_torch.retrieval.duplicates.equal_rows import row_hashes
from mxl_torch.retrieval.scoring.cautions import warn_of_zeros, zero_rows

_MEMORY = 20_000  # rows
_ROWS_PER_STEP = 50  # of a new chunk


@dataclass(frozen=True)
class Model:
    """A run, and how it becomes a metric: by these settings, with so many outputs of evidence."""

    run: Run
    settings: Settings
    outputs: int

    def state(self) -> dict[str, Any]:
        """All that `restored` needs, as arrays and plain values."""
        space, settings = self.run.space, dict(vars(self.settings))
        state = {"frame": space.frame.state(), "total": space.total, "run": self.run.state()}
        return state | {"settings": settings, "outputs": self.outputs}

    @classmethod
    def restored(cls, state: dict[str, Any]) -> "Model":
        settings, directions = _settings(state["settings"]), state["run"]["directions"]
        space = Space(Frame.restored(state["frame"]), state["total"], directions)
        run = Run(space, without_evidence(settings), "cpu")
        run.restore(state["run"])
        return cls(run, settings, state["outputs"])


@dataclass(eq=False)
class Stream:
    """A run that goes on with each chunk, on a bounded random sample of all rows seen.

    Settings that suit a few rows do not suit many, so they are chosen again each time the number
    of rows has doubled. Until there is a triplet, the metric is Euclidean. Each row draws a random
    key, and the rows with the least keys are the sample.
    """

    request: Settings
    metric: Metric
    rng: np.random.Generator
    signatures: Array
    labels: Array
    keys: Array
    model: Model | None = None
    seen: int = 0
    tuned_at: int = 0

    @classmethod
    def start(cls, request: Settings, width: int) -> "Stream":
        first = torch.from_numpy(np.eye(request.rank, width)) if request.rank else None
        metric = Metric(torch.from_numpy(np.zeros(width)), first)
        sample = np.empty((0, width), np.float32), np.empty(0, str), np.empty(0)
        return cls(request, metric, np.random.default_rng(request.seed), *sample)

    @training_mode()
    def add(self, signatures: Array, labels: Array) -> Metric:
        """Learn from one more chunk, and return the metric so far."""
        zeros = zero_rows(signatures)
        warn_of_zeros(zeros, "X", "Such rows are left out.")
        signatures, labels = np.delete(signatures, zeros, 0), np.delete(labels, zeros)
        self.seen += len(signatures)
        points, names = np.r_[self.signatures, signatures], np.r_[self.labels, labels]
        keys = np.r_[self.keys, self.rng.random(len(signatures))]
        kept = np.sort(keys.argsort()[:_MEMORY])
        self.signatures, self.labels, self.keys = points[kept], names[kept], keys[kept]

        count = len(points)
        if (
            count
            and (classes := Classes.of(Labels(count, np.arange(count), names), None, None)).usable
        ):
            distinct, hashes = np.unique(names), row_hashes(points)
            facts = {"classes": len(distinct), "rows": count, "unlabelled_rows": 0}
            given = Given(Dataset(points), None, classes, distinct, facts)
            metric = self._learn(given, hashes, len(signatures))
            metric._sketch = overlap.sketch(np.union1d(self.metric._sketch, hashes))
            metric._classes, self.metric = overlap.class_hashes(distinct), metric
        return self.metric

    def _learn(self, given: Given, hashes: Array, new: int) -> Metric:
        job, whole, info = Job(given.signatures), given.supervision, self.metric.info
        if self.seen >= 2 * self.tuned_at:
            learned = learn(job, given, hashes, self.request)
            outputs = learned.metric._projection.evidence_outputs
            self.model = Model(learned.run, learned.settings, outputs) if learned.run else None
            self.tuned_at = self.seen
            return learned.metric
        if not self.model:
            return copy.copy(self.metric)
        if info.get("copies") or info.get("near_copies") or "gallery" in (info["held_out"] or {}):
            whole, _ = cleaned(given, hashes, self.request, job.team)
        run, steps = self.model.run, self.model.run.steps + 1 + new // _ROWS_PER_STEP
        run.results.clear()
        settings, training = (
            replace(self.model.settings, steps=steps),
            Training(job, whole, run, ""),
        )
        projection = trained(training, settings, self.model.outputs, Task("learning", steps))
        metric = Metric._of(projection, info | {"rows": self.seen})
        metric._extent = extent(job, whole, projection, settings.seed)
        return metric

    def state(self) -> dict[str, Any]:
        """All that `restored` needs, without any of this package's internal classes."""
        model = self.model and self.model.state()
        return vars(self) | {"request": dict(vars(self.request)), "model": model}

    @classmethod
    @training_mode()
    def restored(cls, state: dict[str, Any]) -> "Stream":
        model = state["model"] and Model.restored(state["model"])
        rebuilt: dict[str, Any] = {"request": _settings(state["request"]), "model": model}
        return cls(**state | rebuilt)


def _settings(values: dict[str, Any]) -> Settings:
    names = (field.name for field in fields(Settings))
    return Settings(**{name: values[name] for name in names if values.get(name) is not None})

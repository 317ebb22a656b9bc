"""Learning a metric from rows that arrive in chunks."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from mxl_torch._inputs.arrays import Array, class_codes
from mxl_torch._runtime.processes import Team
from mxl_torch.metric.fitting.cleaning import cleaned
from mxl_torch.metric.fitting.part import Part
from mxl_torch.metric.fitting.pipeline import learn
from mxl_torch.metric.fitting.settings import Request
from mxl_torch.metric.fitting.training.model import Model
from mxl_torch.metric.fitting.training.trainer import Trainer, training_mode
from mxl_torch.metric.learned import Metric
from mxl_torch.metric.supervision.classes import Classes
from mxl_torch.retrieval import overlap
from mxl_torch.retrieval.scoring.cautions import warn_of_zeros, zero_rows

_MEMORY = 20_000
_ROWS_PER_STEP = 50


@dataclass(eq=False)
class Stream:
    """A run that goes on with each chunk, on a bounded random sample of all rows seen.

    Settings that suit a few rows do not suit many, so they are chosen again each time the number
    of rows has doubled. Until there is a triplet, the metric is Euclidean. Each row draws a random
    key, and the rows with the least keys are the sample.
    """

    request: Request
    metric: Metric
    rng: np.random.Generator
    signatures: Array
    labels: Array
    keys: Array
    model: Model | None = None
    seen: int = 0
    tuned_at: int = 0

    @classmethod
    def start(cls, request: Request, width: int) -> "Stream":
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

        whole = Part(
            "all",
            points,
            Classes(np.arange(len(points)), class_codes(names)),
            self.request.seed,
            Team(),
        )
        if whole.supervision.usable:
            sketch = overlap.sketch(np.union1d(self.metric._sketch, whole.hashes))
            classes = overlap.class_hashes(np.unique(names))
            self.metric = self._learn(whole, len(signatures))._with(
                _sketch=sketch, _classes=classes
            )
        return self.metric

    def _learn(self, whole: Part, new: int) -> Metric:
        trainer, info = Trainer(torch.device("cpu")), self.metric.info
        if self.seen >= 2 * self.tuned_at:
            metric, self.model = learn(whole, self.request, trainer)
            self.tuned_at = self.seen
            return metric
        if not self.model:
            return self.metric
        if info.get("copies") or info.get("near_copies") or "gallery" in (info["held_out"] or {}):
            whole, _ = cleaned(whole, self.request)
        self.model.run.results.clear()
        until = self.model.run.steps + 1 + new // _ROWS_PER_STEP
        projection, info = self.model.train(trainer, whole, until), info | {"rows": self.seen}
        return Metric._of(projection, info=info, _extent=whole.extent(projection))

    def state(self) -> dict[str, Any]:
        """All that `restored` needs, without any of this package's internal classes."""
        return vars(self) | {
            "request": self.request.fixed(),
            "model": self.model and self.model.state(),
        }

    @classmethod
    @training_mode()
    def restored(cls, state: dict[str, Any]) -> "Stream":
        model = state["model"] and Model.restored(state["model"])
        rebuilt: dict[str, Any] = {"request": Request(**state["request"]), "model": model}
        return cls(**state | rebuilt)

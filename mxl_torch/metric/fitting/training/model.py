"""The chosen run, and how its matrix becomes a projection of signatures."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from mxl_torch.metric.fitting.forms import FORMS
from mxl_torch.metric.fitting.part import Part
from mxl_torch.metric.fitting.settings import Settings
from mxl_torch.metric.fitting.space.blending import blended
from mxl_torch.metric.fitting.space.frame import Frame
from mxl_torch.metric.fitting.training.run import Run
from mxl_torch.metric.fitting.training.trainer import Trainer
from mxl_torch.retrieval.projection import Projection


@dataclass(frozen=True)
class Model:
    """A run, the covariance of its frame's points, and the blend and rank of its result."""

    run: Run
    total: Tensor
    blend: float
    rank: int | None

    def train(self, trainer: Trainer, part: Part, until: int) -> Projection:
        """The projection after so many steps."""
        mapping = trainer.train(self.run, part, until)
        mapping = part.team.agree(blended(self.total, mapping, self.blend, self.rank))
        ending = FORMS[self.run.settings.form].ending
        return Projection(self.run.frame.stages(mapping, self.rank) + ending)

    def state(self) -> dict[str, Any]:
        """All that `restored` needs, as arrays and plain values."""
        run = {"settings": self.run.settings.values(), "run": self.run.state()}
        return vars(self) | run | {"frame": self.run.frame.state()}

    @classmethod
    def restored(cls, state: dict[str, Any]) -> "Model":
        frame, settings = Frame.restored(state["frame"]), Settings.of(state["settings"])
        run = Run(frame, state["run"]["directions"], settings, torch.device("cpu"))
        run.restore(state["run"])
        return cls(run, state["total"], state["blend"], state["rank"])

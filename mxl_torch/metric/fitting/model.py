"""The chosen run, and how its matrix becomes a projection of signatures."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mxl_torch.metric.fitting.blending import blended, principal
from mxl_torch.metric.fitting.forms import FORMS
from mxl_torch.metric.fitting.part import Part
from mxl_torch.metric.fitting.settings import Settings, View
from mxl_torch.metric.fitting.space import Frame
from mxl_torch.metric.fitting.trainer import Trainer
from mxl_torch.metric.fitting.training import Run
from mxl_torch.retrieval.projection import Affine, Projection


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
        return Projection((self.run.frame.affine(mapping, self.rank), *ending))

    def state(self) -> dict[str, Any]:
        """All that `restored` needs, as arrays and plain values."""
        run = {"settings": self.run.settings.values(), "run": self.run.state()}
        return vars(self) | run | {"frame": dict(vars(self.run.frame))}

    @classmethod
    def restored(cls, state: dict[str, Any]) -> "Model":
        frame, settings = Frame(**state["frame"]), Settings.of(state["settings"])
        run = Run(frame, state["run"]["directions"], settings, torch.device("cpu"))
        run.restore(state["run"])
        return cls(run, state["total"], state["blend"], state["rank"])


def euclidean(part: Part, view: View, rank: int | None) -> Projection:
    """Euclidean distance in the signatures' own units; given a rank, on principal components."""
    frame = part.frame(view)
    if not rank:
        return Projection((Affine(torch.from_numpy(frame.mean)),))
    axes = principal(part.scatter(view).total, rank)
    return Projection((replace(frame, scale=np.ones(len(frame.mean))).affine(axes, rank),))

"""The chosen run, and how its matrix becomes a projection of signatures."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from mxl_torch._maps.projection import Projection
from mxl_torch.metric.fitting.forms import FORMS
from mxl_torch.metric.fitting.forms.hybrid import Joined
from mxl_torch.metric.fitting.part import Part
from mxl_torch.metric.fitting.settings import Choice, Joining, Settings
from mxl_torch.metric.fitting.space.blending import blended
from mxl_torch.metric.fitting.space.frame import Frame
from mxl_torch.metric.fitting.training.run import Run
from mxl_torch.metric.fitting.training.trainer import Trainer


@dataclass(frozen=True)
class Model:
    """A run, the covariance of its frame's points, and its result's blend, rank and evidence."""

    run: Run
    total: Tensor
    blend: float
    rank: int | None
    joining: Joining | None = None

    @classmethod
    def of(cls, run: Run, part: Part, choice: Choice, rank: int | None) -> "Model":
        """For a run on that part."""
        return cls(run, part.scatter(run.settings.view).total, choice.blend, rank, choice.joining)

    def train(self, trainer: Trainer, part: Part, until: int) -> Projection:
        """The projection after so many steps, with any evidence for the part's classes."""
        joining, rank = self.joining, None if self.joining else self.rank
        mapping = trainer.train(self.run, part, until)
        mapping = part.team.agree(blended(self.total, mapping, self.blend, rank))
        ending = FORMS[self.run.settings.form].ending
        trained = Projection(self.run.frame.stages(mapping, rank) + ending)
        if not joining:
            return trained
        return part.team.lead(
            lambda: Joined(trained, part, joining).projection(joining.evidence, self.rank)
        )

    def state(self) -> dict[str, Any]:
        """All that `restored` needs, as arrays and plain values."""
        run = {"settings": self.run.settings.values(), "run": self.run.state()}
        joining = self.joining and dict(vars(self.joining))
        return vars(self) | run | {"frame": self.run.frame.state(), "joining": joining}

    @classmethod
    def restored(cls, state: dict[str, Any]) -> "Model":
        frame, settings = Frame.restored(state["frame"]), Settings.of(state["settings"])
        run = Run(frame, state["run"]["directions"], settings, torch.device("cpu"))
        run.restore(state["run"])
        joining = Joining(**state["joining"]) if state.get("joining") else None
        return cls(run, state["total"], state["blend"], state["rank"], joining)

"""Starting and advancing the runs of one fit, with its device, progress bar and checkpoint."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

from mxl_torch.metric.fitting.checkpoint import Checkpoint
from mxl_torch.metric.fitting.part import Part
from mxl_torch.metric.fitting.settings import Settings
from mxl_torch.metric.fitting.training import Run


@contextmanager
def training_mode() -> Iterator[None]:
    """Gradients on and autocast off, whatever mode the caller is in."""
    with torch.inference_mode(False), torch.enable_grad(), torch.autocast("cpu", enabled=False):
        yield


@dataclass(frozen=True)
class Trainer:
    device: torch.device
    bar: "tqdm[Any]"
    checkpoint: Checkpoint | None = None

    def start(self, part: Part, settings: Settings) -> Run:
        """A run on a part: new, or as the checkpoint left it."""
        frame, directions = part.frame(settings.view), part.basis(settings).directions
        run = Run(frame, part.team.agree(directions), settings, self.device)
        if self.checkpoint:
            self.checkpoint.follow(part.name, run)
            self.bar.update(run.steps)
        return run

    def train(self, run: Run, part: Part, until: int) -> Tensor:
        """The run's map of its frame's points after so many steps."""
        for _ in run.advance(part, until):
            self.bar.update()
            if self.checkpoint:
                self.checkpoint.offer()
        return run.mapping(until)

    def stage(self, name: str, steps: int = 0) -> None:
        """Name what happens next, and add the most steps that it can take to the bar."""
        self.bar.total = (self.bar.total or 0) + steps
        self.bar.set_description(name)

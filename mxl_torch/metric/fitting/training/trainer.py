"""Starting and advancing the runs of one fit, with its device, progress bar and checkpoint."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from mxl_torch._runtime.progress import Task
from mxl_torch._runtime.threads import check_wanted, on_cores
from mxl_torch.metric.fitting.part import Part
from mxl_torch.metric.fitting.settings import Settings
from mxl_torch.metric.fitting.training.checkpoint import Checkpoint
from mxl_torch.metric.fitting.training.run import Run

# A step on a smaller matrix gains little from a second core.
_ENTRIES_PER_CORE = 400**2


@contextmanager
def training_mode() -> Iterator[None]:
    """Gradients on and autocast off, whatever mode the caller is in."""
    with torch.inference_mode(False), torch.enable_grad(), torch.autocast("cpu", enabled=False):
        yield


class Trainer:
    def __init__(self, device: torch.device, checkpoint: Checkpoint | None = None) -> None:
        self.device, self.checkpoint = device, checkpoint
        self._task, self._steps = Task("fitting", 0, share=0), 0

    def start(self, part: Part, settings: Settings) -> Run:
        """A run on a part: new, or as the checkpoint left it."""
        frame, directions = part.frame(settings.view), part.basis(settings).directions
        run = Run(frame, part.team.agree(directions), settings, self.device)
        if self.checkpoint:
            self.checkpoint.follow(part.name, run)
            self._task.advance(run.steps)
        return run

    def train(self, run: Run, part: Part, until: int) -> Tensor:
        """The run's map of its frame's points after so many steps."""

        def steps() -> Tensor:
            for _ in run.advance(part, until):
                self._task.advance()
                if self.checkpoint:
                    self.checkpoint.offer(run)
                check_wanted()
            return run.mapping(until)

        return on_cores(1 + run.average.numel() // _ENTRIES_PER_CORE, steps)

    def stage(self, name: str, steps: int, share: float) -> None:
        """Name what happens next. Its steps, or its end, fill a share of the rest of the bar."""
        if not self._steps:
            self._task.advance()
        self._steps = steps
        self._task = Task(name, steps or 1, "steps" if steps else "", share, slow=True)

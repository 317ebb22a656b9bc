"""From a run's matrix to a projection of signatures."""

from dataclasses import replace

import torch
from torch import Tensor

from mxl_torch._maps.projection import Projection
from mxl_torch._maps.stages import Unit
from mxl_torch._runtime.progress import Task
from mxl_torch.metric.fitting.blending import blended
from mxl_torch.metric.fitting.evidence import joined, regressed
from mxl_torch.metric.fitting.settings import Settings
from mxl_torch.metric.fitting.training import Run, Training


def projected(run: Run, mapping: Tensor, settings: Settings) -> Projection:
    """The projection that a map of the run's frame gives, with its blend and rank."""
    mapping = blended(run.space.total, mapping, settings.blend or 0, settings.rank)
    stages = run.space.frame.stages(mapping, settings.rank)
    return Projection((*stages, Unit()) if settings.temperature else stages)


def for_evidence(run: Run, mapping: Tensor, settings: Settings) -> Projection:
    """The same at full rank and with points of about unit length, for evidence to join."""
    size = float((run.space.total @ mapping * mapping).sum().clamp_min(1e-30).sqrt())
    return projected(run, mapping / size, replace(settings, rank=None))


def trained(training: Training, settings: Settings, outputs: int, task: Task) -> Projection:
    """The projection after the settings' steps, with so many ``outputs`` if it has evidence."""
    assert settings.steps
    job, run, mapping = training.job, training.run, training.until(settings.steps, task)

    @torch.no_grad()
    def finished() -> Projection:
        if not settings.evidence:
            return projected(run, mapping, settings)
        base = for_evidence(run, mapping, settings)
        return joined(base, regressed(job, training.supervision, base, outputs, settings), settings)

    return job.team.lead(finished)

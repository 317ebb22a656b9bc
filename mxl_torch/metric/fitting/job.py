"""What stays the same throughout one fit."""

from dataclasses import dataclass, field

import torch

from mxl_torch._inputs.arrays import Array, Rows
from mxl_torch._inputs.stack import Stack
from mxl_torch._maps.projection import Projection
from mxl_torch._runtime.processes import Team
from mxl_torch.data.images.tuning.tuned import Tuning
from mxl_torch.metric.fitting.checkpoint import Checkpoint


@dataclass(frozen=True)
class Job:
    """All the signatures, the processes that share the work, and where its steps run and go.

    With a ``tuning``, the signatures are a ``share`` of that block's, and the rest frozen.
    """

    signatures: Rows
    team: Team = field(default_factory=Team)
    device: torch.device | str = "cpu"
    checkpoint: Checkpoint | None = None
    tuning: Tuning | None = None
    share: float = 1.0

    @property
    def width(self) -> int:
        return self.signatures.shape[1]

    def points(self, projection: Projection, rows: Array) -> torch.Tensor:
        """Some rows under a projection, in double precision."""
        return torch.from_numpy(projection.roughly(Stack([self.signatures], order=rows)))

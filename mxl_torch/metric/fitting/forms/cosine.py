"""The cosine form: a linear map, and then the angle between the mapped rows."""

from collections.abc import Sequence

import torch
from torch import nn

from mxl_torch._maps.stages import Unit
from mxl_torch.metric.cosine import Cosine
from mxl_torch.metric.fitting.forms.interface import DEFAULT_LOSSES, Option, Round
from mxl_torch.metric.fitting.settings import Request, Settings
from mxl_torch.metric.mahalanobis import Mahalanobis
from mxl_torch.metric.supervision.interface import Supervision

# As they come, as embeddings whose length means nothing, and as a table with mixed units.
SCALINGS = (
    {"normalize": False, "standardize": False},
    {"normalize": True, "standardize": False},
    {"normalize": False, "standardize": True},
)


class CosineForm:
    ending: tuple[nn.Module, ...] = (Unit(),)

    def defaults(self, request: Request, supervision: Supervision, width: int) -> Option:
        # Many classes differ in many directions, and their nearest rivals are rare in a batch.
        many = supervision.sets > 100
        large = supervision.complete and (many or request.target == "nearest")
        return {
            "loss": DEFAULT_LOSSES[request.target],
            "batch_size": 512 if large else 256,
            "subspace": min(max(384 if many else 128, request.rank or 0), width),
            "max_trace": 1.0,
        }

    def preconditionings(self, request: Request, supervision: Supervision) -> Sequence[Round]:
        if not request.precondition:
            return [Round(SCALINGS[:1])]
        scalings, shrinkage = Round(SCALINGS), 0.4
        if supervision.searching:
            # Queries and items often differ in length, which costs more once trained than before.
            scalings = Round([SCALINGS[1], *SCALINGS[::2]], margin=0.01)
            shrinkage = 0.7  # a pair shows only one way in which matches differ
        # Before training, more whitening looks better than it is. MXL adds what is needed of it,
        # and what it adds carries over to new classes better.
        return [
            scalings,
            Round([{"shrinkage": shrinkage}, {"shrinkage": 0.1}], margin=0.06),
            Round([{}, {"shrinkage": 0.01}], margin=0.1),
        ]

    def step_rules(self, request: Request, size: int, rows: int) -> Sequence[Option]:
        # The second suits embeddings that are good already, and need only a light touch.
        return [{"temperature": 0.06, "lr": 1.5}, {"temperature": 0.03, "lr": 0.5}]

    def blends(self, request: Request) -> Sequence[float]:
        return (0.0, 0.1, 0.25, 0.5)

    def distance(self, size: int, settings: Settings, device: torch.device) -> Mahalanobis:
        assert settings.temperature is not None
        return Cosine(
            size,
            temperature=settings.temperature,
            max_trace=settings.max_trace,
            device=device,
            dtype=torch.float32,
        )

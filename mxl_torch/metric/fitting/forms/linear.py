"""The linear form: the squared distance ``(x - y)^T M (x - y)``."""

from collections.abc import Sequence

import torch
from torch import nn

from mxl_torch.metric.fitting.forms.interface import DEFAULT_LOSSES, Option, Round
from mxl_torch.metric.fitting.settings import Request, Settings
from mxl_torch.metric.mahalanobis import Mahalanobis
from mxl_torch.metric.supervision.interface import Supervision

_ANY_SIZE = float("inf")
# For each target: a trace bound, a step size, and the size of data below which they are tried. A
# tight bound curbs overfitting. On more data it would lead in a short trial and then fall behind.
_STEP_RULES = {
    "map": [
        (16.0, 4.0, _ANY_SIZE),
        (64.0, 2.0, _ANY_SIZE),
        (16.0, 0.5, _ANY_SIZE),
        (3.0, 4.0, 1000),
    ],
    "nearest": [(16.0, 1.0, _ANY_SIZE), (48.0, 1.0, _ANY_SIZE), (6.0, 1.0, 3000), (2.5, 1.0, 1000)],
}


class LinearForm:
    ending: tuple[nn.Module, ...] = ()

    def defaults(self, request: Request, supervision: Supervision, width: int) -> Option:
        loss = request.loss or DEFAULT_LOSSES[request.target]
        large = loss == "neighbour" and supervision.complete
        # Separating c groups takes up to c - 1 directions. With enough rows, first hits want more.
        wide = supervision.sets > 100 or (large and supervision.size >= 5000)
        subspace = max(256 if wide else 128, request.rank or 0)
        return {"loss": loss, "batch_size": 768 if large else 256, "subspace": min(subspace, width)}

    def preconditionings(self, request: Request, supervision: Supervision) -> Sequence[Round]:
        options = [
            {"standardize": standardize, "shrinkage": shrinkage}
            for standardize in (False, True)
            for shrinkage in (0.1, 0.01, 0.5)
        ]
        return [Round(options if request.precondition else [{"standardize": False}])]

    def step_rules(self, request: Request, size: int, rows: int) -> Sequence[Option]:
        rules = _STEP_RULES[request.target]
        return [{"max_trace": bound, "lr": lr} for bound, lr, limit in rules if size < limit]

    def blends(self, request: Request) -> Sequence[float]:
        return (0.1, 0.0, 0.04, 0.15, 0.22, 0.35, 0.5)

    def distance(self, size: int, settings: Settings, device: torch.device) -> Mahalanobis:
        return Mahalanobis(size, max_trace=settings.max_trace, device=device, dtype=torch.float32)

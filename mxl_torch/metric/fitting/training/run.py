"""One run of MXL on minibatches."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from mxl_torch.metric import contrasts
from mxl_torch.metric.fitting.forms import FORMS
from mxl_torch.metric.fitting.part import Part
from mxl_torch.metric.fitting.settings import Settings
from mxl_torch.metric.fitting.space.frame import Frame
from mxl_torch.metric.fitting.training.quick_loss import quick_imprecision
from mxl_torch.metric.supervision.interface import Batch
from mxl_torch.optim import MXL
from mxl_torch.psd import factor

# Each loss, and the most positives that it compares for an anchor. More cost time and add little.
_LOSSES: dict[object, tuple[Callable[[contrasts.Contrasts], Tensor], int | None]] = {
    "precision": (quick_imprecision, 4),
    "rank": (contrasts.log_rank, 4),
    "neighbour": (contrasts.miss_chance, None),
}


class Run:
    """A matrix under training on the ``directions`` of a frame."""

    def __init__(
        self, frame: Frame, directions: Tensor, settings: Settings, device: torch.device
    ) -> None:
        self.frame, self.directions, self.settings = frame, directions, settings
        self.distance = FORMS[settings.form].distance(directions.shape[1], settings, device)
        self.optimizer = MXL(
            self.distance.parameters(),
            settings.lr,
            max_trace=settings.max_trace,
            decay_power=settings.decay_power,
            adaptive=settings.adaptive,
        )
        self.steps = 0
        self.average = self.distance.matrix.detach().clone()
        self.results: dict[int, Tensor] = {}

    def advance(self, part: Part, until: int) -> Iterator[None]:
        """Train up to step ``until``, pausing after each step, and keep that step's result."""
        if until in self.results:
            return
        matrix, team = self.distance.matrix, part.team
        ending = nn.Sequential(*FORMS[self.settings.form].ending)
        placed = part.placed(self.frame, self.directions)
        batches = part.batches(self.settings, lambda rows: ending(placed(rows)))
        while self.steps < until:
            loss = self._loss(part, batches, self.steps * team.size + team.rank)
            matrix.grad = torch.autograd.grad(loss, matrix)[0].contiguous()
            team.average(matrix.grad)
            self.optimizer.step()
            self.steps += 1
            # Step n has a weight of about n^3 in this average, which removes most minibatch noise.
            self.average.lerp_(matrix.detach(), 4 / (self.steps + 3))
            if self.steps < until:
                yield
        result = self.average if self.settings.average else matrix
        self.results[until] = result.detach().cpu().clone()
        yield

    def mapping(self, steps: int) -> Tensor:
        """The ``(width, k)`` map of the frame's points that the run had at a kept step."""
        return self.directions @ factor(self.results[steps]).T

    def _loss(self, part: Part, batches: Callable[[int], Batch], number: int) -> Tensor:
        settings, batch = self.settings, batches(number)
        points = part.placed(self.frame, self.directions)(batch.rows)
        distances = self.distance(points.to(self.average.device))
        if settings.loss in _LOSSES:
            function, most = _LOSSES[settings.loss]
            loss = function(batch.contrasts(distances, most))
        else:
            penalty = (
                settings.loss if callable(settings.loss) else contrasts.PENALTIES[settings.loss]
            )
            compared = batch.contrasts(distances, None)
            loss = contrasts.penalty_loss(compared, penalty, settings.margin, "mean")
        if settings.identity_weight:
            loss = loss + settings.identity_weight * self.distance.distance_from_identity()
        return loss

    def state(self) -> dict[str, Tensor]:
        """All that `restore` needs to go on identically. Later steps leave it as it is."""
        matrix = self.distance.matrix
        state = {"directions": self.directions, "matrix": matrix.detach().clone()}
        state["average"] = self.average.clone()
        state |= {f"result.{steps}": result for steps, result in self.results.items()}
        inner = self.optimizer.state.get(matrix, {})
        return state | {
            f"optimizer.{key}": torch.as_tensor(value, device="cpu") for key, value in inner.items()
        }

    def suits(self, state: dict[str, Tensor]) -> bool:
        """Whether a saved run's directions mean in this run's frame what they meant in its own.

        A reduced frame's axes can hang on rounding, and so on the machine. The two sets of
        directions then no longer give the same distances.
        """
        if self.frame.axes is None:
            return True
        ours, saved = self.directions.double(), state["directions"].double()
        if len(ours) != len(saved):
            return False
        metric = ours @ ours.T
        return bool(metric.dist(saved @ saved.T) <= 0.01 * metric.norm())

    def restore(self, state: dict[str, Tensor]) -> None:
        """Take up a saved run, in its own directions: an eigenvector's sign varies by machine."""

        def part(prefix: str) -> dict[str, Any]:
            return {k.removeprefix(prefix): v for k, v in state.items() if k.startswith(prefix)}

        self.directions = state["directions"]
        self.distance.load_state_dict({"matrix": state["matrix"]})
        self.average.copy_(state["average"])
        self.results = {int(steps): result for steps, result in part("result.").items()}
        self.optimizer.load_state_dict(
            self.optimizer.state_dict() | {"state": {0: part("optimizer.")}}
        )
        self.steps = int(state.get("optimizer.step", 0))

"""One run of MXL on minibatches."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mxl_torch._inputs.arrays import Array, Rows, pieces
from mxl_torch._maps.geometry import Points
from mxl_torch._maps.stages import Unit
from mxl_torch._runtime.progress import Task
from mxl_torch._runtime.threads import check_wanted, on_cores
from mxl_torch.metric import contrasts
from mxl_torch.metric.cosine import Cosine
from mxl_torch.metric.fitting.job import Job
from mxl_torch.metric.fitting.quick_loss import quick_imprecision
from mxl_torch.metric.fitting.settings import Settings
from mxl_torch.metric.fitting.whitening import Space
from mxl_torch.metric.mahalanobis import Mahalanobis
from mxl_torch.metric.supervision.interface import Batch, Supervision
from mxl_torch.optim import MXL
from mxl_torch.psd import factor

# Each loss, and the most positives that it compares for an anchor. More cost time and add little.
_LOSSES: dict[object, tuple[Callable[[contrasts.Contrasts], Tensor], int | None]] = {
    "precision": (quick_imprecision, 4),
    "rank": (contrasts.log_rank, 4),
    "neighbour": (contrasts.miss_chance, None),
}
_FEW_ROWS = 2**14  # so few come up in many batches, and are put into the space once
# A step on a smaller matrix gains little from a second core, and on a busy machine it waits for it.
_ENTRIES_PER_CORE = 400**2
_REACH = 1000.0  # whitened rows are clipped to this, or a wild one would take a batch's digits


@contextmanager
def training_mode() -> Iterator[None]:
    """Gradients on and autocast off, whatever mode the caller is in."""
    with torch.inference_mode(False), torch.enable_grad(), torch.autocast("cpu", enabled=False):
        yield


class Run:
    """A matrix under training in a space. ``results`` has it after each wanted length."""

    def __init__(self, space: Space, settings: Settings, device: torch.device | str) -> None:
        assert settings.max_trace
        assert settings.decay_power is not None
        self.space, self.settings, self.directions = space, settings, space.directions
        size, bound = space.directions.shape[1], settings.max_trace
        options: dict[str, Any] = {"max_trace": bound, "device": device, "dtype": torch.float32}
        self.distance = Mahalanobis(size, **options)
        if settings.temperature:
            self.distance = Cosine(size, temperature=settings.temperature, **options)
        self.optimizer = MXL(
            self.distance.parameters(),
            settings.lr,
            max_trace=bound,
            decay_power=settings.decay_power,
            adaptive=settings.adaptive,
        )
        self.steps = 0
        self.average = self.distance.matrix.detach().clone()
        self.results: dict[int, Tensor] = {}

    def step(self, batch: Batch, points: Tensor, average: Callable[[Tensor], None]) -> None:
        """Learn from a batch whose rows have these points. ``average`` shares the gradient."""
        settings, matrix = self.settings, self.distance.matrix
        distances = self.distance(points.to(matrix.device))
        if settings.loss in _LOSSES:
            function, most = _LOSSES[settings.loss]
            loss = function(batch.contrasts(distances, most))
        else:
            given = settings.loss
            penalty = given if callable(given) else contrasts.PENALTIES[str(given)]
            compared = batch.contrasts(distances, None)
            loss = contrasts.penalty_loss(compared, penalty, settings.margin, "mean")
        if settings.identity_weight:
            loss = loss + settings.identity_weight * self.distance.distance_from_identity()
        matrix.grad = torch.autograd.grad(loss, matrix)[0].contiguous()
        average(matrix.grad)
        self.optimizer.step()
        self.steps += 1
        # Step n has a weight of about n^3 in this average, which removes most minibatch noise.
        self.average.lerp_(matrix.detach(), 4 / (self.steps + 3))

    def keep_result(self) -> None:
        result = self.average if self.settings.average else self.distance.matrix
        self.results[self.steps] = result.detach().cpu().clone()

    def mapping(self, steps: int) -> Tensor:
        """The ``(width, k)`` map of the frame's points that the run had at a kept step."""
        return self.directions @ factor(self.results[steps]).T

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
        if self.space.frame.axes is None:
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


class Training:
    """A run with the minibatches of one supervision. A checkpoint knows it by its ``name``."""

    def __init__(self, job: Job, supervision: Supervision, run: Run, name: str) -> None:
        name += f", {job.share} of {job.tuning}" if job.tuning else ""
        self.job, self.supervision, self.run, self._name = job, supervision, run, name
        saved = job.checkpoint and job.checkpoint.saved(name, run.settings)
        if saved and run.suits(saved):
            run.restore(saved)
        self._points = _placed(job.signatures, supervision, run)
        untrained = self._points
        if run.settings.temperature:
            untrained = lambda rows: Unit()(self._points(rows))  # noqa: E731
        assert run.settings.batch_size
        self._batches = supervision.batches(run.settings.batch_size, run.settings.seed, untrained)

    def until(self, steps: int, task: Task) -> Tensor:
        """The run's map after so many steps, of which it takes those that are missing."""
        cores = 1 + self.run.average.numel() // _ENTRIES_PER_CORE
        return on_cores(cores, lambda: self._until(steps, task))

    def _until(self, steps: int, task: Task) -> Tensor:
        run, team = self.run, self.job.team
        while steps not in run.results:
            batch = self._batches(run.steps * team.size + team.rank)
            run.step(batch, self._points(batch.rows), team.average)
            if run.steps >= steps:
                run.keep_result()
            task.advance()
            if self.job.checkpoint:
                self.job.checkpoint.offer(self._name, run.settings, run.state())
            check_wanted()
        return run.mapping(steps)


def _placed(signatures: Rows, supervision: Supervision, run: Run) -> Points:
    """What gives any of the supervision's rows in the run's coordinates."""
    frame = run.space.frame

    def place(rows: Array) -> Tensor:
        points = frame.points(signatures, rows) @ run.directions
        return points.clamp_(-_REACH, _REACH) if run.settings.precondition else points

    if len(supervision.items) > _FEW_ROWS or len(supervision.rows) > _FEW_ROWS:
        return place
    every = np.union1d(supervision.rows, supervision.items)
    points = torch.cat([place(every[piece]) for piece in pieces(len(every), frame.width)])
    return lambda rows: points.index_select(0, torch.from_numpy(every.searchsorted(rows)))

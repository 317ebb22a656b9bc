"""The runs of one choice of settings, on each of several parts.

The first few find how long to train. The others will need as many steps, so they keep up on any
cores that would be idle. Apart from rounding, they end as if they had been trained afterwards.
"""

from collections.abc import Callable
from typing import TypeVar

from torch import Tensor

from mxl_torch._runtime.threads import idle_beside, together
from mxl_torch.metric.fitting.part import Part
from mxl_torch.metric.fitting.settings import Settings
from mxl_torch.metric.fitting.training.run import Run
from mxl_torch.metric.fitting.training.trainer import Trainer

_Result = TypeVar("_Result")
STEPS = (6, 12, 25, 50, 100, 200, 400)  # where a search may stop
# A search that ends sooner has often found no gain, and then the run on all rows is never needed.
_WORTH_KEEPING_UP = 50


class Runs:
    """Each is known by the number of its part. The first few may have ``begun``."""

    def __init__(
        self, trainer: Trainer, settings: Settings, parts: list[Part], begun: list[Run]
    ) -> None:
        self.settings, self._trainer, self._parts = settings, trainer, parts
        self._runs = dict(enumerate(begun))
        self._asked = [0] * len(parts)
        self._states: dict[tuple[Part, int], dict[str, Tensor]] = {}

    def __getitem__(self, number: int) -> Run:
        if number not in self._runs:
            self._runs[number] = self._trainer.start(self._parts[number], self.settings)
        return self._runs[number]

    def missing(self, count: int, steps: int) -> int:
        """How many steps `train` would take."""
        taken = {number: run.steps for number, run in self._runs.items()}
        return sum(max(0, steps - taken.get(number, 0)) for number in self._busy(count, steps))

    def _busy(self, count: int, steps: int) -> list[int]:
        """The first runs, and those that keep up with them.

        What a checkpoint restored must not matter here, since rounding hangs on a run's cores.
        """
        behind = [number for number, asked in enumerate(self._asked) if asked < steps]
        needed = sum(number < count for number in behind)
        idle = idle_beside(needed) if steps >= _WORTH_KEEPING_UP else 0
        return [*range(count), *behind[needed:][:idle]]

    def train(self, count: int, steps: int, use: Callable[[int, Tensor], _Result]) -> list[_Result]:
        """What ``use`` makes of the first runs' numbers, and their maps after so many steps."""
        found: dict[int, _Result] = {}

        def work(number: int) -> None:
            run, part = self[number], self._parts[number]
            self._asked[number] = max(self._asked[number], steps)
            if number < count:
                found[number] = use(number, self._trainer.train(run, part, steps))
                return
            for stop in sorted(stop for stop in {*STEPS, steps} if run.steps < stop <= steps):
                self._trainer.train(run, part, stop)
                self._states[part, stop] = run.state()

        together(work, self._busy(count, steps))
        return [found[number] for number in range(count)]

    def kept_up(self, part: Part, steps: int) -> Run | None:
        """The part's run, if it has begun, as if it had not gone beyond so many steps."""
        run = next((run for n, run in self._runs.items() if self._parts[n] is part), None)
        if run and (state := self._states.get((part, steps))):
            run.restore(state)
        return run

"""Sharing work between the processes of ``torch.distributed``."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

_Value = TypeVar("_Value")


def _is_nccl_alone() -> bool:
    """NCCL reduces only what is on a GPU. A group that was given no backend has no name for it."""
    name = str(dist.get_backend())
    backends = dist.get_backend_config() if name == "undefined" else name
    return "nccl" in backends and "cpu:" not in backends


@dataclass(frozen=True)
class Team:
    """This process's place among those that share one job. The default works alone."""

    rank: int = 0
    size: int = 1

    @classmethod
    def of(cls, distributed: bool) -> "Team":
        """The default process group if ``distributed``, and otherwise this process alone."""
        if not distributed:
            return cls()
        if not (dist.is_available() and dist.is_initialized()):
            raise ValueError("distributed=True needs torch.distributed.init_process_group() first")
        return cls(dist.get_rank(), dist.get_world_size())

    @property
    def leads(self) -> bool:
        """Whether this is the one process that prints and writes."""
        return self.rank == 0

    def average(self, tensor: Tensor) -> None:
        """Replace ``tensor`` by its mean over the processes."""
        if self.size > 1:
            carried = tensor.cuda() if tensor.is_cpu and _is_nccl_alone() else tensor
            dist.all_reduce(carried)
            tensor.copy_(carried / self.size)

    def gather(self, value: _Value) -> list[_Value]:
        """Every process's ``value``, in rank order."""
        if self.size == 1:
            return [value]
        values: list[Any] = [None] * self.size
        dist.all_gather_object(values, value)
        return values

    def check_same(self, inputs: Callable[[], Any]) -> None:
        """Refuse to divide work unless every process has the same inputs."""
        first, *others = self.gather(inputs() if self.size > 1 else None)
        if any(theirs != first for theirs in others):
            raise ValueError("the processes were given different data; each needs all of it")

    def collected(
        self, shapes: Sequence[tuple[int, ...]], work: Callable[[int], Tensor]
    ) -> Iterator[Tensor]:
        """For the leader, ``work(0)``, ``work(1)`` and so on, which the processes do in turns.

        The results are in single precision, with these shapes. The others do their part at once,
        each result as the leader takes the one before, and get none.
        """

        def result(number: int) -> Tensor:
            if number % self.size == 0:
                return work(number)
            received = torch.empty(shapes[number], dtype=torch.float32, device="cpu")
            dist.recv(received, number % self.size)
            return received

        if self.leads:
            return map(result, range(len(shapes)))
        for number in range(self.rank, len(shapes), self.size):
            dist.send(work(number), 0)
        return iter(())

    def agree(self, value: _Value) -> _Value:
        """The leader's ``value``, so that rounding on unlike machines cannot split a decision."""
        box = [value]
        if self.size > 1:
            dist.broadcast_object_list(box)
        return box[0]

    def lead(self, work: Callable[[], _Value]) -> _Value:
        """Do ``work`` on the leader alone. Every process gets its result, or its input error."""
        outcome: Any = None
        if self.leads:
            try:
                outcome = work()
            except (OSError, ValueError) as error:
                outcome = error
        if isinstance(outcome := self.agree(outcome), OSError | ValueError):
            raise outcome
        return outcome

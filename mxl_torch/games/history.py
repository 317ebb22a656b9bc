"""The record of repeated play."""

import csv
from dataclasses import dataclass
from pathlib import Path

from torch import Tensor

from mxl_torch._runtime.storage import PathLike, replacing


@dataclass(frozen=True, repr=False)
class History:
    """What was played at each of T recorded steps. Step 0 is the start, and the last is included.

    Under payoff feedback it has the actions that were learned, and not the trials. Each is an
    average of the player's recent ones, which takes out most of their noise. Their payoffs cost
    one more call at each recorded step.

    Attributes:
        steps: ``(T,)`` step numbers.
        actions: For each player, ``(T, *batch, *shape)``.
        payoffs: ``(T, *batch, players)``, each in the game of the step where it was played.
        updates: How many times each player updated.
    """

    steps: Tensor
    actions: list[Tensor]
    payoffs: Tensor
    updates: list[int]

    @property
    def final(self) -> list[Tensor]:
        """The last action of each player."""
        return [actions[-1] for actions in self.actions]

    def save(self, path: PathLike) -> None:
        """Write the curves as CSV, with a row for each recorded step of each run.

        The columns are ``step``, ``run``, and ``payoff_0``, ``payoff_1`` and so on for the
        players. Runs count from 0 along the flattened batch.

        Args:
            path: A file name that ends in ``.csv``.

        Raises:
            ValueError: If the name ends otherwise.
            OSError: If the file cannot be written.
        """
        if Path(path).suffix.lower() != ".csv":
            raise ValueError(f"{path}: a history is saved as CSV, so end the name in .csv")
        players = len(self.actions)
        payoffs = self.payoffs.reshape(len(self.steps), -1, players).tolist()
        with replacing(path) as temporary, temporary.open("w", newline="") as file:
            writer = csv.writer(file)
            writer.writerow(["step", "run", *(f"payoff_{number}" for number in range(players))])
            for step, runs in zip(self.steps.tolist(), payoffs, strict=True):
                writer.writerows([step, run, *values] for run, values in enumerate(runs))

    def __repr__(self) -> str:
        last = self.payoffs[-1]
        return (
            f"History(steps={int(self.steps[-1])}, players={len(self.actions)}, "
            f"runs={last[..., 0].numel()}, last payoffs from {last.min():.4g} to {last.max():.4g})"
        )

"""What the experiments share: the paper's settings, and how seeds are summarised.

An experiment is a function ``run``, whose arguments are the flags that it takes, with the paper's
settings as their defaults. It gives its numbers, and its plots by name.

The paper gives the power limit as both 33 and 40 dBm, and "half" of it as 26. Here the limit is
33 dBm, and play starts from 30. Its "relative error level" is taken to be Hermitian Gaussian noise
with that share of the gradient's Frobenius norm. Static networks fade by the ETU model. The path
loss is a medium city's, with a least distance of 35 m, and antenna heights of 32 and 1.5 m.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from experiments.paper.plots import Plot
from mxl_torch.games import CellularNetwork

Results = tuple[dict[str, Any], dict[str, Plot]]
# A transmitter's and a receiver's
Antennas = tuple[int, int]

USERS, ANTENNAS, CARRIERS, SEEDS = 25, (4, 8), 8, 20
# The paper's steps of order n^-1/2, over the size of the gradients so far
SCHEDULE: dict[str, Any] = {"lr": 2.0, "decay_power": 0.5, "adaptive": True}
WORST_USER = "Worst user's distance\nfrom equilibrium, %"


def network(
    seed: int | Sequence[int], users: int, antennas: Antennas, carriers: int, **options: Any
) -> CellularNetwork:
    return CellularNetwork(
        seed,
        users=users,
        transmit_antennas=antennas[0],
        receive_antennas=antennas[1],
        carriers=carriers,
        **options,
    )


def percent(level: float) -> str:
    return f"{100 * level:g}%"


def spread(values: Any) -> dict[str, float | None]:
    """The median and the range of one value for each seed. None is a step that never came."""
    values = np.asarray(values, float)
    found = {"median": np.median(values), "min": values.min(), "max": values.max()}
    return {name: None if np.isinf(v) else float(f"{v:.4g}") for name, v in found.items()}


def worst_user(payoffs: Tensor, equilibrium: Tensor) -> Tensor:
    """The largest distance of any user's payoff from its equilibrium value, in per cent."""
    return 100 * (payoffs / equilibrium - 1).abs().amax(-1)


def first_step(steps: Tensor, reached: Tensor) -> Tensor:
    """For ``(steps, seeds)`` flags, the step at which each is first true, or infinity."""
    return steps[:, None].double().where(reached, torch.inf).amin(0)


def settling_step(steps: Tensor, errors: Tensor, limit: float = 1.0) -> Tensor:
    """For ``(steps, seeds)`` errors, the step from which each stays in the limit, or infinity."""
    return first_step(steps, (errors <= limit).flip(0).cummin(0).values.flip(0))

"""The rate theorem: the divergence against its 1/n bound, and the distance's slope.

The paper bounds the expected quantum Kullback-Leibler divergence from the equilibrium by
4 V^2 / (B^2 n). V^2 bounds the feedback's mean squared norm, and the gradients must pull towards
the equilibrium by at least B times the divergence.

The first two games have an equilibrium T that is strongly stable with B = 1, so the steps are
2 / n and the bound is 4 V^2 / n. For V^2 we take the feedback's largest mean squared spectral norm
over the run. No game with bounded gradients makes a rank-one T strongly stable, since KL(T, X) is
infinite at other rank-one X however near. The third game is the plainest with such an equilibrium.

A gradient may vanish at equilibrium, so the noise here is not relative to it. It is the standard
deviation of each entry's error.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from experiments.paper import lab
from experiments.paper.lab import spread
from experiments.paper.plots import Plot
from mxl_torch.games import Game, Player, play
from mxl_torch.games.game import Profile
from mxl_torch.psd import inverse_mirror_map, quantum_kl

RUNS_FOR_A_SEED = 20
Field = Callable[[Tensor, Tensor], Tensor]
# The equilibrium, the payoff's gradient, and whether the theorem covers it.
GAMES: dict[str, tuple[list[Any], Field, bool]] = {
    # The payoff is -KL(X, T).
    "interior": (
        [[0.4, 0.1, 0], [0.1, 0.25, 0], [0, 0, 0.15]],
        lambda x, target: inverse_mirror_map(target) - inverse_mirror_map(x),
        True,
    ),
    # The payoff is -KL(T, X).
    "a simplex's vertex": ([[[1]], [[0]], [[0]]], lambda x, target: target / x, True),
    # The payoff is tr(T X).
    "a rank-one matrix": (
        [[1, 0, 0], [0, 0, 0], [0, 0, 0]],
        lambda x, target: target.expand_as(x),
        False,
    ),
}


class Observed(Game):
    """One player, whose gradient has Gaussian noise on each entry. It records -KL(T, X)."""

    def __init__(self, target: list[Any], field: Field, noise: float) -> None:
        self.target, self.field = torch.tensor(target, dtype=torch.float64), field
        self.noise, self.second_moment = noise, 0.0
        super().__init__([Player(tuple(self.target.shape))])

    def payoffs(self, actions: Profile) -> Tensor:
        target = self.target.expand_as(actions[0])
        return -quantum_kl(target, actions[0], block_dims=self.target.ndim - 2)[..., None]

    def gradients(self, actions: Profile) -> list[Tensor]:
        gradient = self.field(actions[0], self.target) + self.noise * torch.randn_like(actions[0])
        norms = torch.linalg.eigvalsh((gradient + gradient.mT) / 2).abs().flatten(1).amax(1)
        self.second_moment = max(self.second_moment, norms.square().mean().item())
        return [gradient]


def run(noise: float = 0.5, steps: int = 3000, seeds: int = lab.SEEDS) -> lab.Results:
    if not noise or steps < 10:
        raise ValueError("a slope needs --noise above 0, and --steps of at least 10")
    plot, numbers, logs = Plot(1, 2), {}, {"xscale": "log", "yscale": "log"}
    left = plot.panel("Divergence; bounds dashed", "Step n", "Mean divergence", **logs)
    right = plot.panel("Distance from equilibrium", "Step n", "Mean distance", **logs)
    for name, (target, field, covered) in GAMES.items():
        game, runs = Observed(target, field, noise), seeds * RUNS_FOR_A_SEED
        history = play(
            game, steps, runs=runs, lr=2.0, decay_power=1, adaptive=False, record_every=5
        )
        n = history.steps[1:]
        gaps = (history.actions[0][1:] - game.target).flatten(2).norm(dim=2)
        divergence, distance = (
            v.reshape(len(n), -1, RUNS_FOR_A_SEED).mean(2) for v in (-history.payoffs[1:], gaps)
        )
        bound, late = 4 * game.second_moment / n, n >= steps / 20
        numbers[name] = {
            f"slope of the {what}": spread(np.polyfit(n[late].log(), values[late].log(), 1)[0])
            for what, values in [("divergence", divergence), ("distance", distance)]
        }
        colour = left.curve(name, n, divergence.mean(1))
        right.curve(name, n, distance.mean(1), label=None)
        if covered:
            numbers[name]["largest divergence over its bound"] = spread(
                (divergence / bound[:, None]).amax(0)
            )
            left.guide(f"bound for {name}", n, bound, color=colour, label=None)
    for power, style in [(0.5, ":"), (1, "-.")]:
        right.guide(f"0.2 / n^{power}", n, 0.2 / n**power, ls=style, color="grey")
    right.legend()
    plot.legend(left)
    return numbers, {"rates": plot}

"""Users at several speeds in one network: MXL against the moving equilibrium and uniform power.

Fading is EPA under 10 km/h, and EVA above. At 30 and 130 km/h a channel changes too much between
frames for any learner to follow it. MXL stays near the equilibrium's payoff because it learns the
right total power. The plot shows the first network, and the numbers cover all.
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from tqdm import tqdm

from experiments.paper import lab
from experiments.paper.lab import SCHEDULE, spread
from experiments.paper.plots import Plot
from mxl_torch.games import CellularNetwork, MIMOGame, best_response_equilibrium, play

FRAME = 0.005


def _followed(network: CellularNetwork, noise: float, frames: int, seed: int) -> dict[str, Tensor]:
    """``(frames, users)`` curves. An action is scored on the frame after its feedback."""
    curves: dict[str, list[Tensor]] = {"gain": [], "equilibrium": [], "uniform": [], "control": []}
    equilibrium = None

    def frame(number: int) -> MIMOGame:
        nonlocal equilibrium
        game = network.game(number * FRAME)
        equilibrium = best_response_equilibrium(game, equilibrium, tolerance=1e-2)
        curves["gain"].append(
            game.channels.diagonal(dim1=0, dim2=1).abs().square().sum((1, 2)).mean(0)
        )
        curves["equilibrium"].append(game.payoffs(equilibrium))
        curves["uniform"].append(game.payoffs(game.initial_actions()))
        # The control spreads evenly the power that each user spends at equilibrium.
        powers = torch.einsum("ukii->u", game.to_covariances(equilibrium))
        curves["control"].append(
            game.energy_efficiency(game.uniform_power(1) * powers[:, None, None, None])
        )
        return game

    learned = play(frame, frames, noise=noise, seed=seed, **SCHEDULE).payoffs
    return {name: torch.stack(values) for name, values in curves.items()} | {"MXL": learned}


def run(
    users: int = lab.USERS,
    antennas: lab.Antennas = lab.ANTENNAS,
    carriers: int = lab.CARRIERS,
    noise: float = 0,
    speed: Sequence[float] = (3, 5, 30, 130),
    steps: int = 80,
    seeds: int = lab.SEEDS,
) -> lab.Results:
    if users < len(speed):
        raise ValueError(f"{len(speed)} speeds need as many users; give fewer with --speed")
    speeds = [speed[user % len(speed)] for user in range(users)]
    moving = {"speed": speeds, "profile": ["EPA" if one < 10 else "EVA" for one in speeds]}
    runs = [
        _followed(lab.network(seed, users, antennas, carriers, **moving), noise, steps, seed)
        for seed in tqdm(range(seeds), "networks", leave=False)
    ]
    plot, numbers = Plot(len(speed), 2, height=2.3), {}
    times = 1000 * FRAME * torch.arange(steps + 1)
    for user, title in enumerate(f"{one:g} km/h" for one in speed):
        gains = plot.panel(title, "Time, ms", "Channel gain, dB")
        gains.curve("channel", times, 10 * runs[0]["gain"][:, user].log10(), color="C1")
        scores = plot.panel(title, "Time, ms", "Mbit/J")
        scores.guide("equilibrium", times, runs[0]["equilibrium"][:, user] / 1e6)
        scores.curve("MXL", times, runs[0]["MXL"][:, user] / 1e6)
        scores.curve("uniform", times, runs[0]["uniform"][:, user] / 1e6, color="grey")
        scores.axes.set_ylim(0)
        # The first quarter is the start from uniform power, not tracking.
        numbers[title] = {
            f"MXL over {name}": spread(
                [(r["MXL"] / r[name])[steps // 4 :, user :: len(speed)].mean() for r in runs]
            )
            for name in ("equilibrium", "uniform", "control")
        }
    plot.legend(scores)
    return numbers, {"mobility": plot}

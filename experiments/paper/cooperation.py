"""What selfish play costs in throughput, against users who cooperate by WMMSE.

The steps and the noise are those of selfish play. WMMSE knows the channels, and runs to its end.
"""

import torch
from tqdm import tqdm

from experiments.paper import lab
from experiments.paper.lab import SCHEDULE, spread
from experiments.paper.plots import Plot
from mxl_torch.games import play, wmmse


def run(
    users: int = lab.USERS,
    antennas: lab.Antennas = lab.ANTENNAS,
    carriers: int = lab.CARRIERS,
    noise: float = 0,
    steps: int = 100,
    seeds: int = lab.SEEDS,
) -> lab.Results:
    found = []
    # A batch would take as many rounds of WMMSE as its slowest network.
    for seed in tqdm(range(seeds), "networks", leave=False):
        game = lab.network(seed, users, antennas, carriers).game(objective="throughput")
        selfish = play(game, steps, noise=noise, seed=seed, record_every=steps, **SCHEDULE)
        uniform = game.rates(game.uniform_power(game.max_power))
        found.append(torch.stack([uniform, selfish.payoffs[-1], game.payoffs(wmmse(game))]))
    _, alone, together = rates = torch.stack(found, 1)

    plot, shares = Plot(1, 1), 100 * torch.arange(1, seeds * users + 1) / (seeds * users)
    panel = plot.panel("Throughput", "A user's throughput, Mbit/s", "Users with at most that, %")
    names = "uniform power", "selfish play, by MXL", "cooperation, by WMMSE"
    for name, values in zip(names, rates, strict=True):
        panel.curve(name, values.flatten().sort().values / 1e6, shares)
    panel.legend("lower right")
    return {
        "selfish total, % of the cooperative": spread(100 * alone.sum(-1) / together.sum(-1)),
        "users who do worse under cooperation, %": spread(
            100.0 * (together < alone).double().mean(-1)
        ),
    }, {"cooperation": plot}

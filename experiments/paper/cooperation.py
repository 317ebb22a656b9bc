"""What selfish play costs in throughput, against users who cooperate by WMMSE."""

from typing import Any

import torch

from experiments.paper.lab import Lab, panels, spread
from mxl_torch.games import play, wmmse


def run(lab: Lab) -> dict[str, Any]:
    game, steps = lab.network().game(objective="throughput"), 4 if lab.quick else 100
    selfish = play(game, steps, record_every=steps)
    rates = {
        "uniform power": game.rates(game.uniform_power(game.max_power)),
        "selfish play, by MXL": selfish.payoffs[-1],
        "cooperation, by WMMSE": game.payoffs(wmmse(game, rounds=steps)),
    }
    figure, [panel] = panels(1, 1)
    for name, found in rates.items():
        panel.plot(
            found.flatten().sort().values / 1e6, torch.linspace(0, 100, found.numel()), label=name
        )
    panel.set(xlabel="A user's throughput, Mbit/s", ylabel="Users with at most that, %")
    panel.legend(frameon=False, fontsize="small", loc="lower right")
    lab.save(figure, "cooperation")
    _, alone, together = rates.values()
    return {
        "selfish total, % of the cooperative": spread(100 * alone.sum(-1) / together.sum(-1)),
        "users who do worse under cooperation, %": spread(
            100.0 * (together < alone).double().mean(-1)
        ),
    }

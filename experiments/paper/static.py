"""The static network under noise, the gain over uniform power, and the plain step rule."""

import math
from typing import Any

from torch import Tensor
from tqdm import tqdm

from experiments.paper.lab import Lab, band, panels, settling_step, spread, worst_user
from mxl_torch.games import CellularNetwork, Noise, best_response_equilibrium, dbm_to_watts, play


def run(lab: Lab) -> dict[str, Any]:
    network, steps = lab.network(), 4 if lab.quick else 100
    game = network.game()
    best = game.payoffs(best_response_equilibrium(game))
    shown = best[0].argsort(descending=True)[
        [round(q * (best.shape[1] - 1)) for q in (0, 0.2, 0.55, 1)]
    ]
    figure, axes = panels(2, 2, sharex=True, sharey=True)
    numbers: dict[str, Any] = {}
    for panel, level in zip(axes, tqdm((0, 25, 50, 100), "noise", leave=False), strict=True):
        history = play(game, steps, noise=Noise(level / 100))
        errors = worst_user(history.payoffs, best)
        doubled = settling_step(history.steps, (history.payoffs[0] / history.payoffs).amax(-1), 0.5)
        numbers[f"noise {level}%"] = {
            "steps until every user is within 1%": spread(settling_step(history.steps, errors)),
            "steps until every user has doubled": spread(doubled),
            "worst user at step 30, %": spread(errors[min(30, steps)]),
            "worst user at the end, %": spread(errors[-1]),
        }
        for user in shown.tolist():
            [line] = panel.plot(history.payoffs[:51, 0, user] / 1e6, label=f"user {user}")
            panel.axhline(best[0, user] / 1e6, ls="--", lw=1, color=line.get_color())
        panel.set(title=f"{level}% noise", xlabel="Step", ylabel="Energy efficiency, Mbit/J")
        panel.label_outer()
    axes[0].plot([], ls="--", lw=1, color="grey", label="each user's equilibrium")
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False
    )
    lab.save(figure, "static")
    return numbers | _gains(network) | _plain_rule(lab, network, steps)


def _gains(network: CellularNetwork) -> dict[str, Any]:
    """The paper gives three different powers, so each is tried."""
    numbers = {}
    for most, uniform in [(33, 26), (33, 30), (40, 37)]:
        game = network.game(max_power=dbm_to_watts(most))
        start = game.energy_efficiency(game.uniform_power(dbm_to_watts(uniform)))
        gains = game.payoffs(best_response_equilibrium(game)) / start
        numbers[f"users' gain over uniform {uniform} dBm, limit {most} dBm"] = spread(gains)
    return numbers


def _plain_rule(lab: Lab, network: CellularNetwork, steps: int) -> dict[str, Any]:
    """The step ``constant / sqrt(n)`` on payoffs in nats per watt, beside the default."""
    game = network.game(bandwidth=math.log(2))
    best: Tensor = game.payoffs(best_response_equilibrium(game))
    rules = {"default": {}} | {
        f"{c:g} / sqrt(n)": {"lr": c, "adaptive": False} for c in (1, 0.003, 0.001)
    }
    lines = [{"color": "black", "ls": "--", "zorder": 3}, {}, {"lw": 3}, {"ls": "-."}]
    styles = dict(zip(rules, lines, strict=True))
    figure, axes = panels(1, 2, sharey=True)
    numbers = {}
    for panel, level in zip(axes, (0, 100), strict=True):
        for name, options in tqdm(rules.items(), "step rules", leave=False):
            history = play(game, steps, noise=Noise(level / 100), record_every=5, **options)
            errors = worst_user(history.payoffs, best)
            # Two of the rules can coincide, so each has a line of its own kind.
            band(panel, history.steps, errors, name, **styles[name])
            numbers[f"{name}, noise {level}%: worst user at the end, %"] = spread(errors[-1])
        panel.axhline(1, ls=":", color="grey", label="1%")
        panel.set(title=f"{level}% noise", xlabel="Step", yscale="log")
    axes[0].set_ylabel("Worst user's distance\nfrom equilibrium, %")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    lab.save(figure, "step_rules")
    return numbers

"""The static network under noise, the gain over uniform power, and the plain step rule."""

import math
from collections.abc import Sequence
from typing import Any

from tqdm import tqdm

from experiments.paper import lab
from experiments.paper.lab import SCHEDULE, percent, settling_step, spread, worst_user
from experiments.paper.plots import Plot
from mxl_torch.games import CellularNetwork, best_response_equilibrium, dbm_to_watts, play


def run(
    users: int = lab.USERS,
    antennas: lab.Antennas = lab.ANTENNAS,
    carriers: int = lab.CARRIERS,
    noise: Sequence[float] = (0, 0.25, 0.5, 1),
    steps: int = 100,
    seeds: int = lab.SEEDS,
) -> lab.Results:
    network = lab.network(range(seeds), users, antennas, carriers)
    game = network.game()
    best = game.payoffs(best_response_equilibrium(game))
    ranks = sorted({round(share * (users - 1)) for share in (0, 0.2, 0.55, 1)})
    shown = best[0].argsort(descending=True)[ranks].tolist()
    plot = Plot(math.ceil(len(noise) / 2), min(len(noise), 2), sharey=True)
    numbers: dict[str, Any] = {}
    for level in tqdm(noise, "noise", leave=False):
        history = play(game, steps, noise=level, **SCHEDULE)
        errors = worst_user(history.payoffs, best)
        doubled = settling_step(history.steps, (history.payoffs[0] / history.payoffs).amax(-1), 0.5)
        numbers[f"noise {percent(level)}"] = {
            "steps until every user is within 1%": spread(settling_step(history.steps, errors)),
            "steps until every user has doubled": spread(doubled),
            f"worst user at step {min(30, steps)}, %": spread(errors[min(30, steps)]),
            "worst user at the end, %": spread(errors[-1]),
        }
        panel = plot.panel(
            f"{percent(level)} noise; equilibria dashed", "Step", "Energy efficiency, Mbit/J"
        )
        for user in shown:
            colour = panel.curve(f"user {user}", history.steps, history.payoffs[:, 0, user] / 1e6)
            name = f"user {user} at equilibrium"
            panel.guide(name, [0, steps], best[0, user] / 1e6, color=colour, label=None)
    plot.legend(panel)
    plain, rules = _plain_rule(network, sorted({min(noise), max(noise)}), steps)
    return numbers | _gains(network) | plain, {"static": plot, "step_rules": rules}


def _gains(network: CellularNetwork) -> dict[str, Any]:
    """The paper gives three different powers, so each is tried."""
    numbers = {}
    for most, uniform in [(33, 26), (33, 30), (40, 37)]:
        game = network.game(max_power=dbm_to_watts(most))
        start = game.energy_efficiency(game.uniform_power(dbm_to_watts(uniform)))
        gains = game.payoffs(best_response_equilibrium(game)) / start
        numbers[f"users' gain over uniform {uniform} dBm, limit {most} dBm"] = spread(gains)
    return numbers


def _plain_rule(
    network: CellularNetwork, noise: Sequence[float], steps: int
) -> tuple[dict[str, Any], Plot]:
    """The step ``constant / sqrt(n)`` on payoffs in nats per watt, beside the adaptive one."""
    game = network.game(bandwidth=math.log(2))
    best = game.payoffs(best_response_equilibrium(game))
    rules = {"adaptive": SCHEDULE} | {
        f"{c:g} / sqrt(n)": SCHEDULE | {"lr": c, "adaptive": False} for c in (1, 0.003, 0.001)
    }
    # Two of the rules can coincide, so each has a line of its own kind.
    lines = [{"color": "black", "ls": "--", "zorder": 3}, {}, {"lw": 3}, {"ls": "-."}]
    styles = dict(zip(rules, lines, strict=True))
    plot, numbers = Plot(1, len(noise), sharey=True), {}
    for level in noise:
        panel = plot.panel(f"{percent(level)} noise", "Step", lab.WORST_USER, yscale="log")
        for name, options in tqdm(rules.items(), "step rules", leave=False):
            history = play(game, steps, noise=level, record_every=5, **options)
            errors = worst_user(history.payoffs, best)
            panel.curve(name, history.steps, errors, **styles[name])
            numbers[f"{name}, noise {percent(level)}: worst user at the end, %"] = spread(
                errors[-1]
            )
        panel.guide("1%", [0, steps], 1, ls=":", color="grey")
    plot.legend(panel)
    return numbers, plot

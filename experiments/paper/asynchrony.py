"""Synchronous against asynchronous and delayed play, and MXL against best responses under noise.

Timers and delays slow play, so they get twice the steps, and no noise.
"""

from collections.abc import Sequence
from functools import partial
from itertools import cycle

import torch
from tqdm import tqdm

from experiments.paper import lab
from experiments.paper.lab import SCHEDULE, percent, settling_step, spread, worst_user
from experiments.paper.plots import Plot
from mxl_torch.games import Asynchronous, best_response_equilibrium, play, play_best_response


def run(
    users: int = lab.USERS,
    antennas: lab.Antennas = lab.ANTENNAS,
    carriers: int = lab.CARRIERS,
    noise: Sequence[float] = (0.25, 1),
    steps: int = 100,
    seeds: int = lab.SEEDS,
) -> lab.Results:
    plot, numbers = Plot(1, 2, sharey=True), {}
    left = plot.panel("Timing, without noise", "Epoch", lab.WORST_USER, yscale="log")
    right = plot.panel("Noisy measurements", "Step", lab.WORST_USER)
    rates = torch.linspace(0.3, 0.9, users).tolist()
    timings = {
        "synchronous": None,
        "own timers": Asynchronous(rates),
        "own timers, delays up to 5": Asynchronous(rates, 5),
    }
    # A batch shares its timers, so each seed is played apart.
    games = [lab.network(seed, users, antennas, carriers).game() for seed in range(seeds)]
    best = torch.stack([game.payoffs(best_response_equilibrium(game)) for game in games])
    for name, timing in tqdm(timings.items(), "timings", leave=False):
        histories = [
            play(game, 2 * steps, timing=timing, seed=seed, record_every=4, **SCHEDULE)
            for seed, game in enumerate(games)
        ]
        epochs = histories[0].steps
        errors = worst_user(torch.stack([history.payoffs for history in histories], 1), best)
        left.curve(name, epochs, errors)
        numbers[name] = {
            "epochs until every user is within 1%": spread(settling_step(epochs, errors)),
            "worst user at the end, %": spread(errors[-1]),
        }

    game = lab.network(range(seeds), users, antennas, carriers).game()
    for level, style in zip(noise, cycle(["--", "-", ":", "-."]), strict=False):
        for name, learner, colour in [
            ("MXL", partial(play, **SCHEDULE), "C0"),
            ("best response", play_best_response, "C3"),
        ]:
            history, name = learner(game, steps, noise=level), f"{name}, noise {percent(level)}"
            errors = worst_user(history.payoffs, best)
            right.curve(name, history.steps, errors, color=colour, ls=style)
            numbers[name] = {
                "worst user at the end, %": spread(errors[-1]),
                "mean loss at the end, %": spread(100 * (1 - history.payoffs[-1] / best).mean(-1)),
            }
    left.legend("upper right")
    right.legend("lower left")
    return numbers, {"asynchrony": plot}

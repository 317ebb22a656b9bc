"""What a player learns for the numbers fed back: gradients, some of their entries, or payoffs.

The last two follow later papers, which `mxl_torch.games.probing` and `feedback` name. The steps are
those of payoff feedback, and the other kinds get as many numbers. Unless the users are given, there
are two MIMO links, and three users of the medium. The gap is that in total energy efficiency, from
uniform power to the equilibrium. The plot cuts distances off at 1e-5.
"""

from typing import Any

import torch

from experiments.paper import lab
from experiments.paper.lab import SCHEDULE, first_step, spread
from experiments.paper.medium_access import equilibrium
from experiments.paper.plots import Plot
from mxl_torch.games import Game, History, MediumAccess, MIMOGame, best_response_equilibrium, play

KINDS: dict[str, dict[str, Any]] = {
    "whole gradient": SCHEDULE,
    "a quarter of its entries": SCHEDULE | {"share": 0.25},
    "payoff alone": SCHEDULE | {"feedback": "payoff", "lr": 0.5},
}


def _links(users: int, antennas: lab.Antennas, carriers: int, seeds: int) -> MIMOGame:
    """Rayleigh links, which hear each other 6 dB below themselves."""
    generator, shape = torch.Generator().manual_seed(0), (users, users, carriers, *antennas[::-1])
    fading = torch.randn(seeds, *shape, dtype=torch.complex128, generator=generator)
    paths = (1 + torch.eye(users)[..., None, None, None]) / 2
    return MIMOGame(fading * paths, noise_power=0.1)


def _played(game: Game, entries: int, most: int, kind: str, **more: Any) -> tuple[Any, History]:
    """The real numbers that each player has had by each step, and the history."""
    options = KINDS[kind]
    each = 1 if "feedback" in options else entries * options.get("share", 1)
    # Gradients have long settled after 1,000 steps.
    steps = most if "feedback" in options else max(1, min(round(most / each), 1000))
    history = play(game, steps, **options, **more)
    return each * history.steps, history


def run(
    users: int | None = None,
    antennas: lab.Antennas = (3, 3),
    carriers: int = 1,
    noise: float = 0,
    steps: int = 5000,
    seeds: int = lab.SEEDS,
) -> lab.Results:
    plot, numbers, fed_back = Plot(1, 2), {}, "Numbers fed back to each player"
    left = plot.panel(
        "MIMO links", fed_back, "Energy efficiency,\n% of the equilibrium's", xscale="log"
    )
    right = plot.panel(
        "Medium access", fed_back, "Largest distance\nfrom equilibrium", xscale="log", yscale="log"
    )
    links, medium = _links(users or 2, antennas, carriers, seeds), MediumAccess(users or 3)
    best = links.payoffs(best_response_equilibrium(links)).sum(-1)
    for kind in KINDS:
        fed, history = _played(links, carriers * antennas[0] ** 2, steps, kind, noise=noise)
        totals = history.payoffs.sum(-1)
        closed = 100 * (totals - totals[0]) / (best - totals[0])
        left.curve(kind, fed[1:], 100 * totals[1:] / best)
        numbers[f"MIMO, {kind}"] = {
            "gap closed at the end, %": spread(closed[-1]),
            "numbers until 95% is first closed": spread(first_step(fed, closed >= 95)),
        }
        fed, history = _played(medium, 1, steps, kind, noise=noise, runs=seeds)
        errors = (medium.probabilities(history.actions) - equilibrium(users or 3)).abs().amax(-1)
        right.curve(kind, fed[1:], errors[1:], floor=1e-5)
        numbers[f"medium access, {kind}: distance at the end"] = spread(errors[-1])
    plot.legend(left)
    return numbers, {"feedback": plot}

"""What a player learns for the numbers fed back: gradients, some of their entries, or payoffs.

The last two follow later papers, which `mxl_torch.games.probing` and `feedback` name.
"""

from typing import Any

import torch

from experiments.paper.lab import Lab, band, panels, spread
from experiments.paper.medium_access import EQUILIBRIUM
from mxl_torch.games import Game, History, MediumAccess, MIMOGame, best_response_equilibrium, play

SHARE = 0.25
KINDS: dict[str, dict[str, Any]] = {
    "whole gradient": {},
    "a quarter of its entries": {"share": SHARE},
    "payoff alone": {"feedback": "payoff"},
}


def two_links(count: int) -> MIMOGame:
    """Rayleigh links of three antennas at each end, which hear each other 6 dB below themselves."""
    generator = torch.Generator().manual_seed(0)
    fading = torch.randn(count, 2, 2, 1, 3, 3, dtype=torch.complex128, generator=generator)
    paths = torch.tensor([[1, 0.5], [0.5, 1]])[..., None, None, None]
    return MIMOGame(fading * paths, noise_power=0.1)


def _played(game: Game, entries: int, most: int, kind: str, **more: Any) -> tuple[Any, History]:
    """The real numbers that each player has had by each step, and the history."""
    options = KINDS[kind]
    each = 1 if "feedback" in options else entries * options.get("share", 1)
    # Gradients have long settled after so many steps.
    steps = min(round(most / each), most if "feedback" in options else 1000)
    history = play(game, steps, **options, **more)
    return each * history.steps, history


def run(lab: Lab) -> dict[str, Any]:
    figure, (left, right) = panels(1, 2)
    most, seeds, numbers = 18 if lab.quick else 5000, len(lab.seeds), {}
    links, medium = two_links(seeds), MediumAccess(3)
    best = links.payoffs(best_response_equilibrium(links)).sum(-1)
    for kind in KINDS:
        fed, history = _played(links, 9, most, kind)
        totals = history.payoffs.sum(-1)
        closed = 100 * (totals - totals[0]) / (best - totals[0])
        band(left, fed[1:], 100 * totals[1:] / best, kind)
        numbers[f"MIMO, {kind}"] = {
            "gap closed at the end, %": spread(closed[-1]),
            "numbers until 95% is first closed": spread(fed[(closed >= 95).int().argmax(0)]),
        }
        fed, history = _played(medium, 1, most, kind, runs=seeds)
        errors = (medium.probabilities(history.actions) - EQUILIBRIUM).abs().amax(-1)
        band(right, fed[1:], errors[1:].clamp_min(1e-5), kind)
        numbers[f"medium access, {kind}: distance at the end"] = spread(errors[-1])
    left.set(title="Two MIMO links", ylabel="Energy efficiency,\n% of the equilibrium's")
    right.set(title="Medium access", ylabel="Largest distance\nfrom equilibrium", yscale="log")
    for panel in (left, right):
        panel.set(xlabel="Numbers fed back to each player", xscale="log")
    figure.legend(
        *left.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False
    )
    lab.save(figure, "feedback")
    return numbers

"""Optimistic MXL, which plays as if the last gradient will come again. In a zero-sum game that
damps the cycles of plain MXL.

    S <- S + |V - V_before|^2        size = 1 / sqrt(S)        P = 5 / (n + 20) * (Y - A)
    Y <- Y + size * V - P            A <- A + P                X <- Q(Y + size * V)

The norm is spectral. As play settles, ``S`` stops growing, and so the steps stop shrinking.
Optimism damps a cycle by the square of its speed, which leaves the slow ones. Those are damped by
the pull ``P`` between the score and its trailing anchor ``A``, which together sum the gradients.
"""

import torch
from torch import Tensor

from mxl_torch.optim.rules.turn import USUAL_LR, State, Turn

MARK, SIZES = "variation", ("previous", "variation")


def initial_state(score: Tensor, block_dims: int, dtype: torch.dtype) -> State:
    return {
        "score": score,
        "anchor": torch.zeros_like(score),
        "previous": torch.zeros_like(score, dtype=dtype),
        "variation": score.real.new_zeros(score.shape[: -2 - block_dims]),
    }


def started(turn: Turn, score: Tensor) -> dict[str, Tensor]:
    return {"score": score, "anchor": score}


def step(turn: Turn) -> dict[str, Tensor]:
    group, change = turn.group, turn.norm(turn.ascent - turn["previous"])
    variation = torch.hypot(turn["variation"], change)
    share = float(group["lr"]) / USUAL_LR
    size = share / variation.where(variation > 0, torch.inf)

    score, anchor = turn["score"], turn["anchor"]
    pull = (score - anchor) * (5 * min(1, share) / (turn.number(score.real) + 20))
    score = turn.moved(score - pull, size)
    return {
        "score": score,
        "output": turn.mapped(turn.moved(score, size), turn.dtype, group["max_trace"]),
        "anchor": anchor + pull,
        "previous": turn.ascent,
        "variation": variation,
    }

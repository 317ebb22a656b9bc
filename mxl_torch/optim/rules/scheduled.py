"""The paper's recursion, with steps that shrink as a power of their number ``n``.

    Y <- Y + lr / (n**decay_power * s_n) * V        X <- Q(Y)

``s_n`` is the root mean square of the spectral norms of ``V`` so far, or 1 if not ``adaptive``.
"""

import torch
from torch import Tensor

from mxl_torch.optim.rules.turn import State, Turn

MARK, SIZES = "gradient_scale", ("gradient_scale",)


def initial_state(score: Tensor, block_dims: int, dtype: torch.dtype) -> State:
    return {"score": score, "gradient_scale": score.real.new_zeros(score.shape[: -2 - block_dims])}


def started(turn: Turn, score: Tensor) -> dict[str, Tensor]:
    return {"score": score}


def step(turn: Turn) -> dict[str, Tensor]:
    group, norm = turn.group, turn.norm(turn.ascent)
    count = turn.number(norm)
    scale = torch.hypot(turn["gradient_scale"] * (1 - 1 / count) ** 0.5, norm * count**-0.5)
    divisor = scale.where(scale > 0, torch.inf) if group["adaptive"] else torch.ones_like(scale)
    size = float(group["lr"]) / count ** group["decay_power"] / divisor

    score = turn.moved(turn["score"], size)
    played = turn.moved(score, size) if group["optimistic"] else score
    output = turn.mapped(played, turn.dtype, group["max_trace"])
    return {"score": score, "output": output, "gradient_scale": scale}

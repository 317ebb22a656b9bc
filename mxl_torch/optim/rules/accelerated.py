"""Optimistic steps that size themselves, and an average of their results.

    D = V - V_before         S <- r S + |D|^2         L <- r L + tr(D X D)        r = (1 - 1/a)^4
    size = min(1 / (c sqrt(L)), 4 / sqrt(S))
    Y <- Y + size * V        Z = Q(Y + size * V)      X <- X + 7 / (a + 6) * (Z - X)

Taking the gradient at an average, and the step from the gradients' changes, is the way of UniXGrad
(Kavis, Levy, Bach and Cevher, 2019). ``L`` measures a change only where ``X`` has weight, so a
direction that has been shut off no longer slows the others. The spectral ``S`` keeps a step from
leaping where ``X`` has none. The age ``a`` counts steps, and falls while the average lags.
`pace` has those numbers. With ``precondition=False`` this is the whole rule, and ``c`` is 3.
"""

from itertools import repeat

import torch
from torch import Tensor

from mxl_torch.optim.boundary import shallow
from mxl_torch.optim.rules.pace import Pace, Reading, Temper, advanced
from mxl_torch.optim.rules.turn import USUAL_LR, State, Turn
from mxl_torch.psd.blocks import inner
from mxl_torch.psd.sketch import largest_entry, sketched_norms

MARK, SIZES = "age", ("previous", *Pace._fields)
_TEMPER = Temper(lambda age: 3, patience=0.7)


def initial_state(score: Tensor, block_dims: int, dtype: torch.dtype) -> State:
    """``average`` is ``X`` over its bound, and ``lead`` is how far ``Z`` was ahead of it."""
    return {
        "score": score,
        "average": torch.zeros_like(score),
        "lead": torch.zeros_like(score, dtype=dtype),
        "previous": torch.zeros_like(score, dtype=dtype),
        **{key: score.real.new_zeros(score.shape[: -2 - block_dims]) for key in Pace._fields},
    }


def started(turn: Turn, score: Tensor) -> dict[str, Tensor]:
    return {"score": score, "average": turn.mapped(score, turn.ascent.dtype, 1.0).to(score.dtype)}


def step(turn: Turn) -> dict[str, Tensor]:
    ascent, block_dims = turn.ascent, turn.group["block_dims"]
    norms = sketched_norms(ascent - turn["previous"], turn["average"].to(ascent.dtype), block_dims)
    return stepped(turn, turn.direction, *norms, largest_entry(ascent, block_dims), _TEMPER)


def stepped(
    turn: Turn, direction: Tensor, spectral: Tensor, local: Tensor, largest: Tensor, temper: Temper
) -> dict[str, Tensor]:
    """The state after a step in ``direction``, given each bound's entries of a `Reading`."""
    group, ascent, score, average = turn.group, turn.ascent, turn["score"], turn["average"]
    block_dims, share = group["block_dims"], float(group["lr"]) / USUAL_LR
    gain = inner(ascent, turn["lead"], block_dims)
    # A few numbers for each bound are quicker in Python than as tensors.
    old = map(Pace._make, _rows([turn[key] for key in Pace._fields]))
    readings = map(Reading._make, _rows([spectral, local, gain, largest]))
    paces, fallen = zip(*map(advanced, old, readings, repeat(temper)), strict=True)
    table = score.real.new_tensor(paces).T.contiguous().view(-1, *gain.shape)
    pace = dict(zip(Pace._fields, table, strict=True))

    if any(fallen):
        # Long steps have buried the unused directions too deep for short ones to fetch them back.
        mask = turn.spread(torch.tensor(fallen, device=score.device).view(gain.shape))
        score = shallow(score, block_dims, group["exact_trace"]).where(mask, score)
    move = direction.to(score.dtype) * turn.spread(share * pace["last_size"])
    score = score + move
    lead = turn.mapped(move.add_(score), ascent.dtype, 1.0) - average
    average = (lead * turn.spread(7 / (pace["age"] + 6))).add_(average)
    return pace | {
        "score": score,
        "output": (average * group["max_trace"]).to(turn.dtype),
        "average": average,
        "lead": lead.to(ascent.dtype),
        "previous": ascent,
    }


def _rows(columns: list[Tensor]) -> list[list[float]]:
    return torch.stack(columns, -1).flatten(0, -2).tolist()

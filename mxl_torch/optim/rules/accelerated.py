"""The default rule: optimistic steps that size themselves, and an average of their results.

    D = V - V_before         S <- r S + |D|^2         L <- r L + tr(D X D)        r = (1 - 1/a)^4
    size = min(1 / (3 sqrt(L)), 4 / sqrt(S))
    Y <- Y + size * V        Z = Q(Y + size * V)      X <- X + 7 / (a + 6) * (Z - X)

Taking the gradient at an average, and the step from the gradients' changes, is the way of UniXGrad
(Kavis, Levy, Bach and Cevher, 2019). ``L`` measures a change only where ``X`` has weight, so a
direction that has been shut off no longer slows the others. The spectral ``S`` keeps a step from
leaping where ``X`` has none. The age ``a`` counts steps, and falls while the average lags.
`pace` has those numbers.
"""

import torch
from torch import Tensor

from mxl_torch.optim.boundary import shallow
from mxl_torch.optim.rules import pace
from mxl_torch.optim.rules.turn import USUAL_LR, State, Turn
from mxl_torch.psd.blocks import inner
from mxl_torch.psd.sketch import largest_entry, sketched_norms

MARK = "statistics"


def initial_state(score: Tensor, block_dims: int, dtype: torch.dtype) -> State:
    """``average`` is ``X`` over its bound, and ``lead`` is how far ``Z`` was ahead of it."""
    return {
        "score": score,
        "average": torch.zeros_like(score),
        "lead": torch.zeros_like(score, dtype=dtype),
        "previous": torch.zeros_like(score, dtype=dtype),
        "statistics": score.real.new_zeros(*score.shape[: -2 - block_dims], pace.STATISTICS),
    }


def started(turn: Turn, score: Tensor) -> dict[str, Tensor]:
    return {"score": score, "average": turn.mapped(score, turn.ascent.dtype, 1.0).to(score.dtype)}


def step(turn: Turn) -> tuple[dict[str, Tensor], Tensor]:
    """The new state, and for each bound a size of the gradient that is 0 only if that is."""
    group, ascent, score, average = turn.group, turn.ascent, turn["score"], turn["average"]
    block_dims, share = group["block_dims"], float(group["lr"]) / USUAL_LR
    measured = [
        *sketched_norms(ascent - turn["previous"], average.to(ascent.dtype), block_dims),
        inner(ascent, turn["lead"], block_dims),
        largest := largest_entry(ascent, block_dims),
    ]
    # A few numbers for each bound are quicker in Python than as tensors.
    rows = torch.cat([turn["statistics"], torch.stack(measured, -1)], -1).flatten(0, -2).tolist()
    paces = [pace.advanced(share, *row) for row in rows]
    table = score.real.new_tensor(paces).view(*largest.shape, -1)
    size, weight, fallen = table[..., :3].unbind(-1)

    if any(row[2] for row in paces):
        # Long steps have buried the unused directions too deep for short ones to fetch them back.
        score = shallow(score, block_dims, group["exact_trace"]).where(
            turn.spread(fallen > 0), score
        )
    score = turn.moved(score, size)
    lead = turn.mapped(turn.moved(score, size), ascent.dtype, 1.0) - average
    average = (lead * turn.spread(weight)).add_(average)
    return {
        "score": score,
        "output": (average * group["max_trace"]).to(turn.dtype),
        "average": average,
        "lead": lead.to(ascent.dtype),
        "previous": ascent,
        "statistics": table[..., 3:].contiguous(),
    }, largest

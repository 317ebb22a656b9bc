"""Crossing between a score and a parameter stored in finite precision.

A parameter that MXL writes is kept a few rounding errors inside the feasible set. It is then
positive definite as stored, and can be told from a singular start when it comes back as one.
"""

import torch
from torch import Tensor

from mxl_torch.psd.blocks import diagonal, entries, pool, spread, trace, with_slack
from mxl_torch.psd.mirror import score_from_weights, unit_mirror_map
from mxl_torch.psd.spectral import (
    compose,
    eigh,
    frobenius_norm,
    hermitian_part,
    widest_dtype,
    working_dtype,
)

# The share of the bound given to what a start leaves empty, half of it to the slack. Default steps
# leave such a floor quickly; one at rounding level would hold them for hundreds of steps. A sound
# start on the boundary, such as a trained matrix, is disturbed less than a faulty one.
_SOUND_FLOOR, _FAULTY_FLOOR = 1e-3, 2e-2
# A direction this far below the top of a score has a share of 2e-9.
DEPTH = 20.0
ABOVE = "above the trace bound {:g}"  # one of the faults of a start


def _margin(dtype: torch.dtype) -> float:
    """A multiple of a matrix's Frobenius norm that exceeds what rounding does to an eigenvalue."""
    return 1e-13 if dtype.to_real() == torch.float64 else 5e-7


def parameter_from_score(
    score: Tensor, dtype: torch.dtype, max_trace: float, block_dims: int, exact: bool
) -> Tensor:
    """The mirror map of ``score``, rounded towards the inside of the feasible set."""
    matrix = unit_mirror_map(score, block_dims, working_dtype(dtype), exact)
    return inside(matrix, max_trace, block_dims, exact).to(dtype)


def inside(matrix: Tensor, max_trace: float, block_dims: int, exact: bool) -> Tensor:
    """A matrix for a bound of 1, brought in place to just inside that of ``max_trace``."""
    margin = _margin(work := matrix.dtype)
    lift = frobenius_norm(matrix).mul_(margin).clamp_min_(torch.finfo(work).tiny ** 0.5)
    total = pool(diagonal(matrix).add_(lift.unsqueeze(-1)), block_dims).sum(-1)
    if exact:
        scale = max_trace / total
    else:  # the trace is brought down to just under 1 if it is above that
        scale = total.clamp_min_(1 - margin).reciprocal_().mul_(max_trace * (1 - margin))
    return matrix.mul_(spread(scale, block_dims))


def score_from_parameter(
    parameter: Tensor, max_trace: float, block_dims: int, exact: bool
) -> tuple[Tensor, dict[str, Tensor]]:
    """The score of the nearby strictly feasible matrix, and a mask of the bounds for each fault."""
    matrix = parameter.to(widest_dtype(parameter)) / max_trace
    hermitian = hermitian_part(matrix)
    values, vectors = eigh(hermitian)
    size = frobenius_norm(hermitian).unsqueeze(-1)
    margin, eps = _margin(parameter.dtype), torch.finfo(parameter.dtype).eps
    rounding = max(20 * margin, eps)
    # Half precision rounds away the margin, so there only an all-zero start counts as singular.
    singular = values <= margin / 4 * size if eps < margin else (size == 0).expand_as(values)
    faults = {
        "not Hermitian": entries(
            (matrix - hermitian).abs() > rounding * size.unsqueeze(-1), block_dims
        ).any(-1),
        "not positive semidefinite": pool(values < -rounding * size, block_dims).any(-1),
        ABOVE.format(max_trace): trace(matrix, block_dims) > 1 + rounding,
        "singular": pool(singular, block_dims).any(-1),
    }
    if exact:
        faults[f"below the trace {max_trace:g}"] = trace(matrix, block_dims) < 1 - rounding

    empty = pool(values <= 2 * margin * size + torch.finfo(torch.float32).tiny ** 0.4, block_dims)
    weights = pool(values, block_dims).clamp_min(0)
    total = weights.sum(-1, keepdim=True)
    weights = with_slack(weights / (total.where(total > 0, 1) if exact else total.clamp_min(1)))
    empty = torch.cat([empty, weights[..., -1:] <= 2 * margin], -1)
    faulty = torch.stack(list(faults.values())).any(0).unsqueeze(-1)
    floor = torch.where(faulty, _FAULTY_FLOOR, _SOUND_FLOOR).to(weights) / 2
    count = weights.shape[-1] - 1
    floor = torch.cat([floor.expand_as(weights[..., 1:]) / count, floor], -1)
    weights = torch.where(empty, weights.maximum(floor), weights)
    if exact:  # there is no slack to measure the others by
        weights[..., -1] = 1
    return score_from_weights(weights, vectors), faults


def shallow(score: Tensor, block_dims: int, exact: bool) -> Tensor:
    """A score of almost the same matrix, in which no direction is far below the top one."""
    values, vectors = eigh(score)
    top = pool(values, block_dims).amax(-1)
    # The slack is a direction too, whose value is 0.
    shift = top if exact else (top - DEPTH).clamp_min(0)
    floor = (top if exact else top.clamp_min(0)) - DEPTH
    floor, shift = (spread(level, block_dims)[..., 0] for level in (floor, shift))
    return compose(values.maximum(floor) - shift, vectors)

"""One step of matrix exponential learning on a stack of like parameters, without side effects."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from mxl_torch.optim.boundary import parameter_from_score, score_from_parameter
from mxl_torch.optim.options import ORDINARY_HINT
from mxl_torch.psd.blocks import entries, spread
from mxl_torch.psd.spectral import hermitian_part, spectral_norm, widest_dtype, working_dtype

State = dict[str, Any]


def initial_state(parameter: Tensor, block_dims: int) -> State:
    """The state before the first step.

    ``score`` is in double precision, since it grows without limit and single precision would
    swallow late updates. ``output`` is the value that the score stands for. It starts as NaN,
    which equals no parameter, so the first step derives the score as it would after an edit.
    """
    wide, shape = widest_dtype(parameter), parameter.shape
    return {
        "step": 0,
        "score": parameter.new_zeros(shape, dtype=wide),
        "output": parameter.new_full(shape, torch.nan),
        "gradient_scale": parameter.new_zeros(shape[: -2 - block_dims], dtype=wide.to_real()),
        "momentum_buffer": parameter.new_zeros(shape, dtype=working_dtype(parameter.dtype)),
    }


def stack(tensors: Sequence[Tensor]) -> Tensor:
    """``torch.stack``, without a copy for a single tensor."""
    return tensors[0].unsqueeze(0) if len(tensors) == 1 else torch.stack(list(tensors))


def advance(
    values: Tensor,
    gradients: Tensor,
    states: Sequence[State],
    group: dict[str, Any],
    describe: Callable[[int], str],
) -> dict[str, Tensor]:
    """The stacked state tensors after one step; ``output`` holds the new parameters.

    ``values`` and ``gradients`` stack one parameter for each of ``states``. ``describe`` names the
    parameter at a position in the stack.
    """
    block_dims, max_trace = group["block_dims"], group["max_trace"]
    score = _current_score(values, states, group, describe)
    ascent = _ascent(values, gradients, group)
    norm = _norm_per_bound(ascent, block_dims)
    step_size, step_state = _step_size(norm, states, group)
    direction, momentum_state = _with_momentum(ascent, states, group)

    # The paper's recursion: Y <- Y + step * V, then X <- max_trace * exp(Y) / (1 + tr exp(Y)).
    score = _add_scaled(score, spread(step_size, block_dims), direction)
    action = parameter_from_score(score, values.dtype, max_trace, block_dims)

    output = _keep_unmoved(action, values, direction, norm, group)
    return {"score": score, "output": output, **step_state, **momentum_state}


def _stacked(states: Sequence[State], key: str, device: torch.device) -> Tensor:
    return stack([state[key] for state in states]).to(device)


def _ascent(values: Tensor, gradients: Tensor, group: dict[str, Any]) -> Tensor:
    """The paper's ``V``: the Hermitian direction in which the objective improves."""
    ascent = hermitian_part(gradients, 1 if group["maximize"] else -1)
    if group["weight_decay"]:
        ascent.sub_(hermitian_part(values), alpha=group["weight_decay"])
    return ascent


def _norm_per_bound(matrices: Tensor, block_dims: int) -> Tensor:
    """The spectral norm of each block-diagonal matrix, which is that of its largest block."""
    norm = spectral_norm(matrices)
    return norm.flatten(-block_dims).amax(-1) if block_dims else norm


def _step_size(
    norm: Tensor, states: Sequence[State], group: dict[str, Any]
) -> tuple[Tensor, dict[str, Tensor]]:
    """The step ``lr / (n**decay_power * s_n)`` of each bound, and the state that the rule keeps.

    ``s_n`` is the root mean square of ``norm`` over the steps so far, or 1 if not ``adaptive``.
    """
    count = _step_count(states, norm)
    previous = _stacked(states, "gradient_scale", norm.device)
    scale = torch.hypot(previous * (1 - 1 / count) ** 0.5, norm * count**-0.5)
    divisor = scale.where(scale > 0, torch.inf) if group["adaptive"] else torch.ones_like(scale)
    return float(group["lr"]) / count ** group["decay_power"] / divisor, {"gradient_scale": scale}


def _step_count(states: Sequence[State], like: Tensor) -> int | Tensor:
    """This step's number ``n``, from 1: one for all, or a tensor that broadcasts over ``like``."""
    counts = [state["step"] + 1 for state in states]
    if len(set(counts)) == 1:
        return counts[0]
    return like.new_tensor(counts).view(-1, *[1] * (like.ndim - 1))


def _with_momentum(
    ascent: Tensor, states: Sequence[State], group: dict[str, Any]
) -> tuple[Tensor, dict[str, Tensor]]:
    """The direction to step in, which reuses the memory of ``ascent``, and the state to keep."""
    if not (momentum := float(group["momentum"])):
        return ascent, {}
    previous = _stacked(states, "momentum_buffer", ascent.device).to(ascent.dtype)
    average = ascent.lerp_(previous, momentum)
    return average, {"momentum_buffer": average}


def _add_scaled(score: Tensor, step_size: Tensor, direction: Tensor) -> Tensor:
    """``score + step_size * direction`` in the score's precision, with a single allocation."""
    result = direction.to(score.dtype, copy=True)
    return torch.addcmul(score, result, step_size, out=result)


def _keep_unmoved(
    action: Tensor, values: Tensor, direction: Tensor, norm: Tensor, group: dict[str, Any]
) -> Tensor:
    """``action``, but the old ``values`` bit for bit wherever the step was zero."""
    lr, block_dims = float(group["lr"]), group["block_dims"]
    # Without momentum the direction is zero where its norm is, which saves a pass over it.
    moved = entries(direction != 0, block_dims).any(-1) if group["momentum"] else norm
    if lr and moved.all():
        return action
    return action.where(spread(moved * lr != 0, block_dims), values)


def _current_score(
    values: Tensor, states: Sequence[State], group: dict[str, Any], describe: Callable[[int], str]
) -> Tensor:
    """The stored scores, derived afresh for parameters that are new or were edited since."""
    score = _stacked(states, "score", values.device)
    written = _stacked(states, "output", values.device)
    if torch.equal(values, written.to(values.dtype)):
        return score
    edited = entries(values != written, group["block_dims"]).any(-1)
    derived = _derive_score(values, edited, group, describe)
    return torch.where(spread(edited, group["block_dims"]), derived, score)


def _derive_score(
    values: Tensor, edited: Tensor, group: dict[str, Any], describe: Callable[[int], str]
) -> Tensor:
    """The scores of parameters that MXL did not write, with a warning for each faulty one."""
    if broken := (~values.isfinite()).flatten(1).any(1).nonzero().flatten().tolist():
        raise ValueError(f"{describe(broken[0])} has NaN or infinite entries; nothing was changed")
    score, faults = score_from_parameter(values, group["max_trace"], group["block_dims"])
    found: dict[int, str] = {}
    for fault, mask in faults.items():
        for position in (mask & edited).nonzero()[:, 0].tolist():
            found.setdefault(position, fault)
    for position, fault in found.items():
        warnings.warn(
            f"{describe(position)} is {fault}, so MXL starts from a nearby positive definite "
            "matrix within the bound. To avoid this, start from one such as "
            f"max_trace * eye(n) / (n + 1). {ORDINARY_HINT}",
            stacklevel=2,
        )
    return score

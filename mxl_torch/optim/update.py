"""One step of matrix exponential learning on a stack of like parameters, without side effects."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from mxl_torch.optim.boundary import ABOVE, score_from_parameter
from mxl_torch.optim.options import ORDINARY_HINT
from mxl_torch.optim.outliers import Watch, judged
from mxl_torch.optim.rules import rule_of
from mxl_torch.optim.rules.turn import State, Turn
from mxl_torch.psd.blocks import diagonal, entries, pool, spread
from mxl_torch.psd.sketch import largest_entry
from mxl_torch.psd.spectral import hermitian_part, widest_dtype, working_dtype


def initial_state(parameter: Tensor, group: dict[str, Any]) -> State:
    """The state before the first step.

    ``score`` is in double precision, since it grows without limit and single precision would
    swallow late updates. ``output`` is the value that the score stands for. It starts as NaN,
    which equals no parameter, so the first step derives the score as it would after an edit.
    """
    score = parameter.new_zeros(parameter.shape, dtype=widest_dtype(parameter))
    work, bounds = working_dtype(parameter.dtype), score.shape[: -2 - group["block_dims"]]
    return {
        "step": 0,
        "output": parameter.new_full(parameter.shape, torch.nan),
        "momentum_buffer": torch.zeros_like(score, dtype=work),
        **{key: score.real.new_zeros(bounds) for key in Watch._fields},
        **rule_of(group).initial_state(score, group["block_dims"], work),
    }


def current_state(state: State | None, parameter: Tensor, group: dict[str, Any]) -> State:
    """The state to step from. If the group has changed its rule, that starts from the parameter."""
    if state and rule_of(group).MARK in state:
        return state
    return initial_state(parameter, group) | {"step": state["step"] if state else 0}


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
    ascent, lr, block_dims = _ascent(values, gradients, group), group["lr"], group["block_dims"]
    turn = Turn(states, group, values.dtype, ascent, ascent, {})
    _follow_edits(turn, values, describe)
    size = largest_entry(ascent, block_dims)
    kept, skipped = _set_outliers_aside(turn, size)
    if momentum := float(group["momentum"]):
        before = turn["momentum_buffer"].to(ascent.dtype)
        turn.direction = ascent.lerp(before, momentum)
        kept["momentum_buffer"] = _where(skipped, before, turn.direction)
        size = largest_entry(turn.direction, block_dims)

    new = rule_of(group).step(turn)

    # Where there is no step, the parameter stays bit for bit, and a rule learns nothing from it.
    moved = (size != 0) & ~skipped & bool(lr)
    if not moved.all():
        for key in new.keys() - {"gradient_scale"}:
            new[key] = _where(moved, new[key], values if key == "output" else turn[key])
    return new | kept


def _set_outliers_aside(turn: Turn, size: Tensor) -> tuple[dict[str, Tensor], Tensor]:
    """Zero the outsized gradients of a turn. Gives the new `Watch` and a mask of those bounds."""
    if not turn.group["adaptive"]:  # the paper's recursion takes every gradient as it is
        return {}, torch.zeros_like(size, dtype=torch.bool)
    watch, skipped, forgotten = judged(Watch(*(turn[key] for key in Watch._fields)), size)
    if (skipped | forgotten).any():
        turn.ascent.masked_fill_(turn.spread(skipped), 0)
        for key in ("momentum_buffer", *rule_of(turn.group).SIZES):
            turn.fresh[key] = _where(forgotten, torch.zeros_like(turn[key]), turn[key])
    return watch._asdict(), skipped


def _ascent(values: Tensor, gradients: Tensor, group: dict[str, Any]) -> Tensor:
    """The paper's ``V``: the Hermitian direction in which the objective improves."""
    ascent = hermitian_part(gradients, 1 if group["maximize"] else -1)
    if group["weight_decay"]:
        ascent.sub_(hermitian_part(values), alpha=group["weight_decay"])
    if group["exact_trace"]:  # a multiple of the identity moves nothing, so it must not count
        mean = pool(diagonal(ascent), group["block_dims"]).mean(-1)
        diagonal(ascent).sub_(spread(mean, group["block_dims"])[..., 0])
    return ascent


def _follow_edits(turn: Turn, values: Tensor, describe: Callable[[int], str]) -> None:
    """Derive the score, and what trails it, afresh for parameters that are new or were edited."""
    group, written = turn.group, turn["output"]
    if torch.equal(values, written.to(values.dtype)):
        return
    edited = entries(values != written, group["block_dims"]).any(-1)
    derived = rule_of(group).started(turn, _derive_score(values, edited, group, describe))
    turn.fresh = {key: _where(edited, entry, turn[key]) for key, entry in derived.items()}


def _where(bounds: Tensor, chosen: Tensor, other: Tensor) -> Tensor:
    """``chosen`` for the bounds where a mask is true."""
    return chosen.where(bounds.view(*bounds.shape, *[1] * (chosen.ndim - bounds.ndim)), other)


def _derive_score(
    values: Tensor, edited: Tensor, group: dict[str, Any], describe: Callable[[int], str]
) -> Tensor:
    """The scores of parameters that MXL did not write, with a warning for each faulty one."""
    if broken := (~values.isfinite()).flatten(1).any(1).nonzero().flatten().tolist():
        raise ValueError(f"{describe(broken[0])} has NaN or infinite entries; nothing was changed")
    score, faults = score_from_parameter(
        values, group["max_trace"], group["block_dims"], group["exact_trace"]
    )
    if group.get("assumed_bound") and group["max_trace"] == 1 and not group["exact_trace"]:
        for position in (faults[ABOVE.format(1)] & edited).nonzero()[:1, 0].tolist():
            raise ValueError(
                f"{describe(position)} has a trace above 1, which is the bound unless you give "
                f"max_trace; give one that it should stay within. {ORDINARY_HINT}"
            )
    found: dict[int, str] = {}
    for fault, mask in faults.items():
        for position in (mask & edited).nonzero()[:, 0].tolist():
            found.setdefault(position, fault)
    for position, fault in found.items():
        warnings.warn(
            f"{describe(position)} is {fault}, so MXL starts from a nearby positive definite "
            "matrix within the bound. To avoid this, start from one such as "
            f"max_trace * eye(n) / {'n' if group['exact_trace'] else '(n + 1)'}. {ORDINARY_HINT}",
            stacklevel=2,
        )
    return score

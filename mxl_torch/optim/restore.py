"""Checking a saved optimizer state and copying it without loss of precision."""

from typing import Any

import torch
from torch import Tensor

from mxl_torch.optim import ordinary, update
from mxl_torch.optim.options import check_options, describe
from mxl_torch.optim.outliers import Watch
from mxl_torch.optim.rules.pace import Pace
from mxl_torch.psd.spectral import widest_dtype

FORMAT_VERSION = 4


def upgraded(group: dict[str, Any]) -> dict[str, Any]:
    """A group's options in the newest format. The first had only the paper's schedule."""
    first = {"scheduled": True, "exact_trace": False, "optimistic": False}
    return first | {"precondition": False} | group | {"mxl_format": FORMAT_VERSION}


def upgraded_state(state: dict[str, Any], block_dims: int) -> dict[str, Any]:
    """A parameter's state in the newest format. Up to the third, there was no `Watch`, and some
    numbers stood in unnamed rows. The keys tell, since `fit`'s checkpoints store no groups.
    """
    if "output" not in state or "gradient_peak" in state:
        return state
    state, output = dict(state), state["output"]
    for row, names in ("statistics", Pace._fields), ("slack", ("slack_moment", "slack_drift")):
        if row in state:
            state.update(zip(names, state.pop(row).unbind(-1), strict=True))
    zeros = output.new_zeros(output.shape[: -2 - block_dims], dtype=widest_dtype(output).to_real())
    return state | Watch(zeros, zeros + int(state["step"]), torch.zeros_like(zeros))._asdict()


def restored_states(groups: list[dict[str, Any]], saved: dict[str, Any]) -> dict[Tensor, Any]:
    """Private copies of the saved states, for the parameters of ``groups``.

    Torch's own loader would round the score to the parameter's dtype, share tensors with
    ``saved``, and accept any shape.
    """
    saved_groups = saved.get("param_groups")
    if not saved_groups or any("mxl_format" not in group for group in saved_groups):
        raise ValueError(
            "this state was not saved by MXL. To continue from another optimizer's checkpoint, "
            "load the model's weights alone: MXL derives its state from them"
        )
    if (version := max(group["mxl_format"] for group in saved_groups)) > FORMAT_VERSION:
        raise ValueError(f"the saved state has format {version}; upgrade mxl_torch to load it")
    layouts = [
        [(len(group["params"]), "PSD" if group["psd"] else "ordinary") for group in side]
        for side in (saved_groups, groups)
    ]
    if layouts[0] != layouts[1]:
        raise ValueError(
            f"the saved groups hold {layouts[0]} parameters, but this optimizer's hold {layouts[1]}"
        )

    states = {}
    for group, saved_group in zip(groups, map(upgraded, saved_groups), strict=True):
        check_options(saved_group)
        for position, key in enumerate(saved_group["params"]):
            if state := saved["state"].get(key):
                parameter = group["params"][position]
                if group["psd"]:
                    state = upgraded_state(state, saved_group["block_dims"])
                    fresh = update.initial_state(parameter, saved_group)
                else:
                    fresh = ordinary.initial_state(parameter, saved_group["amsgrad"])
                states[parameter] = _fill(fresh, state, describe(group, position))
    return states


def _fill(fresh: dict[str, Any], saved: dict[str, Any], name: str) -> dict[str, Any]:
    if missing := sorted(fresh.keys() - saved.keys()):
        raise ValueError(f"the saved state of {name} lacks {', '.join(missing)}")
    for key, slot in fresh.items():
        value = saved[key]
        if not isinstance(slot, Tensor):
            fresh[key] = int(value)
        elif value.shape != slot.shape or value.is_complex() != slot.is_complex():
            raise ValueError(
                f"the saved {key} of {name} is {value.dtype} of shape {tuple(value.shape)}, but "
                f"the parameter needs {slot.dtype} of shape {tuple(slot.shape)}"
            )
        else:
            slot.copy_(value)
    return fresh

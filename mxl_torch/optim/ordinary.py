"""Ordinary parameters, updated by torch's own AdamW."""

from typing import Any

import torch
from torch import Tensor
from torch.optim.adamw import adamw


def initial_state(parameter: Tensor, amsgrad: bool) -> dict[str, Any]:
    """The state that ``torch.optim.AdamW`` starts from."""
    moments = ["exp_avg", "exp_avg_sq"]
    if amsgrad:
        moments.append("max_exp_avg_sq")
    step = torch.zeros((), dtype=torch.float32, device="cpu")
    return {"step": step} | {name: torch.zeros_like(parameter) for name in moments}


def step(group: dict[str, Any], all_states: dict[Tensor, Any]) -> None:
    """Update, in place, the parameters of ``group`` that have a gradient."""
    parameters = [parameter for parameter in group["params"] if parameter.grad is not None]
    for parameter in parameters:
        if not all_states.get(parameter):
            all_states[parameter] = initial_state(parameter, group["amsgrad"])

    def collect(key: str) -> list[Tensor]:
        return [all_states[parameter][key] for parameter in parameters]

    adamw(
        parameters,
        [parameter.grad for parameter in parameters],
        collect("exp_avg"),
        collect("exp_avg_sq"),
        collect("max_exp_avg_sq") if group["amsgrad"] else [],
        collect("step"),
        has_complex=any(parameter.is_complex() for parameter in parameters),
        amsgrad=group["amsgrad"],
        beta1=group["betas"][0] if group["momentum"] is None else group["momentum"],
        beta2=group["betas"][1],
        lr=float(group["lr"]),
        weight_decay=group["weight_decay"],
        eps=group["eps"],
        maximize=group["maximize"],
    )

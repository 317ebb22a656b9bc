"""Checks on a parameter group's options and parameters."""

import math
import numbers
from collections.abc import Callable
from typing import Any

from torch import Tensor

from mxl_torch.psd.blocks import check_positive

ORDINARY_HINT = (
    'If it is an ordinary parameter, put it in a group with "psd": False, or build the groups '
    "with mxl_torch.param_groups(model)."
)
_SHARD_HINT = "Under FSDP, leave it unsharded (ignored_params, or ignored_states in version 1)."

# An ordinary group does not inherit MXL's learning rate, which is a thousand times Adam's. Its
# momentum stays None unless a scheduler cycles it; it then stands in for the first beta.
ADAMW_DEFAULTS = {
    "lr": 1e-3,
    "betas": (0.9, 0.999),
    "eps": 1e-8,
    "amsgrad": False,
    "momentum": None,
}

_Rule = tuple[Callable[[float], bool], str]
_NON_NEGATIVE: _Rule = (lambda value: 0 <= value < math.inf, "a finite number of at least 0")
_FRACTION: _Rule = (lambda value: 0 <= value < 1, "at least 0 and below 1")
_RULES: dict[str, _Rule] = {
    "lr": _NON_NEGATIVE,
    "decay_power": _NON_NEGATIVE,
    "block_dims": (lambda value: isinstance(value, int) and value >= 0, "an integer of at least 0"),
    "momentum": _FRACTION,
    "weight_decay": _NON_NEGATIVE,
    "eps": _NON_NEGATIVE,
}


def plain(value: Any) -> Any:
    """``value`` with NumPy scalars turned into Python's, which ``weights_only=True`` can load."""
    if type(value) in (tuple, list):
        return type(value)(map(plain, value))
    return value.item() if type(value).__module__ == "numpy" and value.ndim == 0 else value


def check_options(options: dict[str, Any]) -> None:
    """Refuse an option outside its range."""
    if "max_trace" in options:
        if isinstance(bound := options["max_trace"], Tensor):
            raise ValueError(f"max_trace must be a number and not a tensor, got {bound!r}")
        check_positive("max_trace", bound)
    checks = [(name, options[name], rule) for name, rule in _RULES.items() if name in options]
    if not options["psd"]:
        if len(options["betas"]) != 2:
            raise ValueError(f"betas must be two numbers, got {options['betas']!r}")
        checks = [check for check in checks if check[:2] != ("momentum", None)]
        checks += [("betas", beta, _FRACTION) for beta in options["betas"]]
    elif options["precondition"] and (
        options["optimistic"] or options["decay_power"] != 0.5 or not options["adaptive"]
    ):
        raise ValueError(
            "precondition=True sizes its own steps, so it takes no optimistic, decay_power or "
            "adaptive; to make the steps shrink, use a scheduler"
        )
    for name, value, (holds, expected) in checks:
        if name == "lr" and isinstance(value, Tensor) and value.numel() == 1:
            value = value.item()
        if not isinstance(value, numbers.Real) or not holds(value):  # type: ignore[arg-type]
            raise ValueError(f"{name} must be {expected}, got {value!r}")


def describe(group: dict[str, Any], position: int) -> str:
    """How messages refer to a parameter: by name when names were given."""
    if "param_names" in group:
        return f"parameter {group['param_names'][position]!r}"
    return f"parameter {position} of its group"


def check_matrix(group: dict[str, Any], position: int) -> None:
    """Refuse a parameter that cannot be a whole stack of PSD matrices."""
    parameter, name = group["params"][position], describe(group, position)
    shape = tuple(parameter.shape)
    if hasattr(parameter, "device_mesh"):
        raise ValueError(f"{name} is a distributed tensor, but MXL needs it whole. {_SHARD_HINT}")
    if not (parameter.is_floating_point() or parameter.is_complex()):
        raise ValueError(f"{name} has dtype {parameter.dtype}, but must be real or complex")
    if len(shape) < 2 or shape[-1] != shape[-2] or 0 in shape:
        raise ValueError(
            f"{name} has shape {shape}, but a PSD parameter must be (..., n, n). {ORDINARY_HINT}"
            + (f" If it is a flattened matrix: {_SHARD_HINT}" if len(shape) == 1 else "")
        )
    if group["block_dims"] > len(shape) - 2:
        raise ValueError(
            f"{name} has shape {shape}, too few dimensions for block_dims={group['block_dims']}"
        )

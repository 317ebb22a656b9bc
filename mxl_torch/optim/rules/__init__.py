"""The step rules. Each has ``initial_state``, a ``step`` that gives the next state, and a ``MARK``.

All add the gradients up in a score, and map a score to the feasible set. They differ in the size
of a step, and in what the parameter is made of. The mark is a key that only that rule's state has.
``started`` gives the entries that follow from the score of a parameter that is new or was edited.
``SIZES`` are the keys that remember how large the gradients were, and forget that when set to 0.
"""

from types import ModuleType
from typing import Any

from mxl_torch.optim.rules import accelerated, optimistic, preconditioned, scheduled, whitened


def rule_of(group: dict[str, Any]) -> ModuleType:
    """The rule that a group's options call for."""
    if group["precondition"]:
        return preconditioned
    if group["scheduled"] or not group["adaptive"] or group["decay_power"] != 0.5:
        return scheduled
    if group["optimistic"]:
        return optimistic
    return whitened if group["precondition"] is None else accelerated

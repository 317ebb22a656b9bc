"""Checks on the counts, and the values for each user, that games and networks are given."""

import numbers
from typing import Any

import numpy as np


def check_count(name: str, value: int, least: int = 1) -> None:
    """Refuse anything but an integer of at least ``least``."""
    if not isinstance(value, numbers.Integral) or value < least:
        raise ValueError(f"{name} must be an integer of at least {least}, got {value!r}")


def for_each(name: str, value: Any, users: int) -> list[Any]:
    """A value for each user, from one for all, or from a sequence, an array or a tensor."""
    values = value.tolist() if hasattr(value, "tolist") else value
    if np.isscalar(values) or not np.iterable(values):
        return [values] * users
    if len(values := list(values)) != users:
        raise ValueError(
            f"{name} must be one value or one for each of {users} users, got {len(values)}"
        )
    return values

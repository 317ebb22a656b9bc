"""The flags that set an experiment's parameters."""

import argparse
import inspect
import math
from collections.abc import Callable
from typing import Any


def count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a whole number of at least 1, got {text!r}")
    return int(text)


def antennas(text: str) -> tuple[int, int]:
    if len(ends := text.split("x")) > 2:
        raise argparse.ArgumentTypeError(f"must be like 4x8, or one number, got {text!r}")
    return count(ends[0]), count(ends[-1])


def numbers(text: str) -> tuple[float, ...]:
    values = tuple(map(float, text.split(",")))
    if not all(0 <= value < math.inf for value in values) or len(set(values)) < len(values):
        raise argparse.ArgumentTypeError(f"must be different numbers of at least 0, got {text!r}")
    return values


FLAGS: dict[str, tuple[Callable[[str], Any], str]] = {
    "users": (count, "how many users"),
    "antennas": (antennas, "of a transmitter and a receiver, as in 4x8, or one number for both"),
    "carriers": (count, "how many carriers the users share"),
    "noise": (numbers, "the feedback's noise, where 1 is 100%%; several levels as in 0,0.5"),
    "speed": (numbers, "in km/h; several, as in 3,30, are dealt to the users in turn"),
    "steps": (count, "how long to play or train"),
    "seeds": (count, "how many times to repeat it"),
}
QUICK = {"users": 4, "steps": 10, "seeds": 2}


class Once(argparse.Action):
    """Refuses a repeated flag, whose first value would be lost."""

    def __call__(self, parser: Any, namespace: Any, values: Any, flag: str | None = None) -> None:
        if getattr(namespace, self.dest) is not self.default:
            parser.error(f"{flag} is given twice")
        setattr(namespace, self.dest, values)


def defaults(run: Callable[..., Any]) -> dict[str, Any]:
    """The flags that an experiment takes, with the paper's settings."""
    return {name: one.default for name, one in inspect.signature(run).parameters.items()}


def settings(
    name: str, run: Callable[..., Any], given: dict[str, Any], quick: bool
) -> dict[str, Any]:
    """All of an experiment's arguments. A flag that it cannot use raises ``ValueError``."""
    chosen = defaults(run)
    if quick:
        chosen |= {
            flag: min(most, chosen[flag]) for flag, most in QUICK.items() if chosen.get(flag)
        }
    for flag, value in given.items():
        if flag not in chosen:
            takes = ", ".join(f"--{one}" for one in chosen)
            raise ValueError(f"{name} cannot use --{flag}; it takes {takes}")
        if FLAGS[flag][0] is numbers and not isinstance(chosen[flag], tuple):
            if len(value) > 1:
                raise ValueError(f"{name} takes one value of --{flag}, got {len(value)}")
            [value] = value
        chosen[flag] = value
    return chosen

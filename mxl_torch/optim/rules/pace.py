"""The numbers that size the steps of `accelerated` for one trace bound. That has the formulas."""

from collections.abc import Callable
from math import hypot
from typing import NamedTuple

# In units of the score: the first step, and the most for any entry in a step
_FIRST, _MOST = 0.1, 20.0


class Pace(NamedTuple):
    """What is kept from step to step.

    Attributes:
        age: The count of steps, which falls while the average lags.
        gain: The recent sum of how much better than the average the gradients found the leader.
        swing: That sum without signs.
        peak_size: The largest size of a step since the sizes last fell far.
        last_size: The size of the last step.
        spectral: The root of ``S``.
        local: The root of ``L``.
        recent: The root mean square of the last ten or so terms of ``L``.
    """

    age: float
    gain: float
    swing: float
    peak_size: float
    last_size: float
    spectral: float
    local: float
    recent: float


class Reading(NamedTuple):
    """One gradient's terms of ``spectral``, ``local`` and ``gain``, and its largest entry."""

    spectral: float
    local: float
    gain: float
    largest: float


class Temper(NamedTuple):
    """A rule's ``c`` as a function of the age, and the lag above which the age falls."""

    caution: Callable[[float], float]
    patience: float


def advanced(pace: Pace, new: Reading, temper: Temper) -> tuple[Pace, bool]:
    """The pace after a gradient, and whether the size has fallen far below its peak."""
    age = pace.age or 1.0
    kept = (1 - 1 / age) ** 2
    spectral, local = hypot(pace.spectral * kept, new.spectral), hypot(pace.local * kept, new.local)
    size = 1 / (max(temper.caution(age) * local, spectral / 4, new.largest / _MOST) or float("inf"))

    # It starts small and grows slowly, which spares a start that is already good. Near an optimum
    # it outgrows what is stable long before L can tell, so a surge halves it, unless that is one
    # of the rare large gradients that L is made of.
    surge = 2.8 * pace.recent < new.local < 10 * local / age**0.5
    if pace.last_size:
        size = min(size, pace.last_size * (0.5 if surge else min(2, 1.01 + 2 / age)))
    elif spectral:
        size = min(size, _FIRST / spectral)
    recent = hypot(0.95 * pace.recent, 0.31 * new.local) if pace.age else new.local
    fallen = 8 * size < pace.peak_size
    peak_size = size if fallen else max(pace.peak_size, size)

    # The lag nears 1 while the gradients keep saying that the leader is better than the average.
    gain, swing = 0.9 * pace.gain + new.gain, 0.9 * pace.swing + abs(new.gain)
    lag = gain / swing if swing else 0
    age = max(2, (pace.age + 1) * (1 - 0.15 * max(0, lag - temper.patience)))
    return Pace(age, gain, swing, peak_size, size, spectral, local, recent), fallen

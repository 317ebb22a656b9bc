"""The default rule's numbers for one trace bound. `accelerated` has the formulas."""

from math import hypot

STATISTICS = 8
# In units of the score: the first step, and the most for any entry in a step
_FIRST, _MOST = 0.1, 20.0


def advanced(share: float, *values: float) -> tuple[float, ...]:
    """The step's size times ``share``, the new result's weight in the average, whether the size
    has fallen far below its peak, and then the new statistics.

    ``values`` are the old statistics, and then what was measured of this gradient.
    """
    age, gain, swing, peak, last, spectral, local, recent = values[:STATISTICS]
    new_spectral, new_local, ahead, largest = values[STATISTICS:]
    old = age or 1.0
    kept = (1 - 1 / old) ** 2
    spectral, local = hypot(spectral * kept, new_spectral), hypot(local * kept, new_local)
    size = 1 / (max(3 * local, spectral / 4, largest / _MOST) or float("inf"))

    # It starts small and grows slowly, which spares a start that is already good. Near an optimum
    # it outgrows what is stable long before L can tell, so a surge halves it, unless that is one
    # of the rare large gradients that L is made of.
    surge = 2.8 * recent < new_local < 10 * local / old**0.5
    if last:
        size = min(size, last * (0.5 if surge else min(2, 1.01 + 2 / old)))
    elif spectral:
        size = min(size, _FIRST / spectral)
    recent = hypot(0.95 * recent, 0.31 * new_local) if age else new_local
    fallen = 8 * size < peak
    peak = size if fallen else max(peak, size)

    # The lag nears 1 while the gradients keep saying that the leader is better than the average.
    gain, swing = 0.9 * gain + ahead, 0.9 * swing + abs(ahead)
    lag = gain / swing if swing else 0
    age = max(2, (age + 1) * (1 - 0.15 * max(0, lag - 0.7)))
    return (
        share * size,
        7 / (age + 6),
        fallen,
        age,
        gain,
        swing,
        peak,
        size,
        spectral,
        local,
        recent,
    )

"""How near strangers come to an index, for a limit that lets a fixed share of them through."""

from typing import NamedTuple

import numpy as np

from mxl_torch._inputs.arrays import Array
from mxl_torch.retrieval.naming.odds import are_apart

_QUANTILES = 200


class Strangers(NamedTuple):
    """Rising quantiles of their ``distances`` to some items, of which there was an `amount_of`.

    They were of so many ``classes``. This holds no row.
    """

    distances: Array
    classes: Array
    amount: Array

    @classmethod
    def of(cls, distances: Array, classes: Array, amount: float) -> "Strangers | None":
        """Each class counts alike, since its queries fare alike."""
        if not (kept := are_apart(distances)).any():
            return None
        _, codes, sizes = np.unique(classes[kept], return_inverse=True, return_counts=True)
        shares = _shares(min(_QUANTILES, kept.sum()))
        found = np.quantile(
            distances[kept], shares, weights=1 / sizes[codes], method="inverted_cdf"
        )
        return cls(found, np.array([len(sizes)]), np.array([amount], float))

    def beyond(self, limits: Array, amount: float) -> Array:
        """The share that stays beyond each limit among such an amount of items.

        Among twice the items, a stranger stays beyond it only if it does so in both halves.
        """
        within = np.interp(limits, np.r_[0, self.distances], np.r_[0, _shares(len(self.distances))])
        return (1 - within) ** (amount / self.amount[0])


def amount_of(sizes: Array) -> float:
    """For classes of these sizes. More items of one class add less than another class does."""
    return float(np.sqrt(sizes).sum())


def _shares(count: int) -> Array:
    return np.arange(1, count + 1) / (count + 1)


def limit_for(rate: float, witnesses: list[list[tuple[Strangers, float]]]) -> float:
    """The distance within which that share of the strangers comes.

    Each witness speaks for the whole index, with strangers and an amount for each part of it.
    """
    limits = np.unique([0, *(d for parts in witnesses for one, _ in parts for d in one.distances)])
    beyond = [np.prod([one.beyond(limits, n) for one, n in parts], 0) for parts in witnesses]
    within = 1 - np.average(beyond, 0, list(map(classes_of, witnesses)))
    return float(np.interp(rate, within, limits))


def classes_of(witness: list[tuple[Strangers, float]]) -> int:
    return min(int(strangers.classes[0]) for strangers, _ in witness)

"""The scores of held-out queries."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mxl_torch._inputs.arrays import Array


@dataclass(frozen=True)
class Scores:
    """Each array has an entry for each held-out query.

    Attributes:
        ranking: The score of its whole ranking that steers the choice of settings.
        shown: ``(n, 2, 2)``: whether its first hit is right, and the ranking's score that users
            see. Both come first among the items that are as new to the metric as the matches,
            and then among all.
        sides: 0, or 1 for a query that searches the other way or, where both are held out, is of a
            known class.
        draws: A number that queries share if they were held out together, as a class or a group.
        classes: Its class, if it has one.
        among_ten: Whether it has a hit among its first ten, if that was measured.
    """

    ranking: Array
    shown: Array
    sides: Array
    draws: Array | None
    classes: Array | None
    among_ten: Array | None = None

    @classmethod
    def joined(cls, parts: list["Scores"]) -> "Scores":
        fields: Any = zip(*(vars(part).values() for part in parts), strict=True)
        joined: Any = (None if arrays[0] is None else np.concatenate(arrays) for arrays in fields)
        return cls(*joined)

    def __len__(self) -> int:
        return len(self.ranking)

    def __sub__(self, other: "Scores") -> "Scores":
        gains = replace(self, ranking=self.ranking - other.ranking, shown=self.shown - other.shown)
        if self.among_ten is None or other.among_ten is None:
            return replace(gains, among_ten=None)
        return replace(gains, among_ten=self.among_ten - other.among_ten)

    @property
    def first_hit(self) -> Array:
        """Among the new items."""
        return self.shown[:, 0, 0]

    def least_first_hit(self) -> float:
        """The mean of the first hits, among the new items or among all, whichever is lower."""
        return self.shown[..., 0].mean(0).min()

    def by_side(self) -> list["Scores"]:
        """The scores of each side."""
        sides = []
        for side in np.unique(self.sides):
            kept: Any = (v if v is None else v[self.sides == side] for v in vars(self).values())
            sides.append(Scores(*kept))
        return sides

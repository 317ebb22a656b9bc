"""What `fit` needs from any kind of supervision."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np
from torch import Tensor

from mxl_torch._inputs.arrays import Array
from mxl_torch.metric.contrasts import Contrasts

FOLDS = 4
# Enough held-out queries to see a gain of about a point; more would only cost time.
HELD_OUT = 2500
# Any rows of the signatures, as points.
Points = Callable[[Array], Tensor]


def fold_count(total: int) -> tuple[int, int]:
    """Into how many parts to cut ``total`` queries, and how many to hold out in turn."""
    parts = max(FOLDS, total // HELD_OUT)
    return parts, min(FOLDS, max(1, round(HELD_OUT * parts / total)))


def are_many_and_small(sizes: Array, classes: int, flexible: bool) -> bool:
    """Whether to hold out whole classes, given the size of each row's class.

    Many small classes cannot be split, and usually mean that new ones will be queried. A flexible
    form has more to lose on those, so for it the limit on their size grows with their number.
    """
    return classes >= 3 * FOLDS and bool(np.median(sizes) < max(5 * FOLDS, classes * flexible))


@dataclass(frozen=True)
class Scores:
    """For each held-out query, whether its first hit is right, and its whole ranking's score.

    Attributes:
        draws: A number that queries share if they were held out together, as a class or a group.
        sides: Where queries search a gallery, 0, or 1 for those that search the other way.
        shown: There too, ``(n, 2, 2)``: the two scores that users see, first among the items that
            are as new to the metric as the matches, and then among all. The scores above are
            among the new ones.
    """

    first_hit: Array
    ranking: Array
    draws: Array | None = None
    sides: Array | None = None
    shown: Array | None = None

    @classmethod
    def joined(cls, parts: list["Scores"]) -> "Scores":
        columns: Any = zip(*(vars(part).values() for part in parts), strict=True)
        joined: Any = (None if own[0] is None else np.concatenate(own) for own in columns)
        return cls(*joined)

    def __len__(self) -> int:
        return len(self.ranking)

    def __sub__(self, other: "Scores") -> "Scores":
        first_hit, ranking = self.first_hit - other.first_hit, self.ranking - other.ranking
        shown = None if self.shown is None else self.shown - other.shown
        return replace(self, first_hit=first_hit, ranking=ranking, shown=shown)

    def by_side(self) -> list["Scores"]:
        """The scores of each direction of search."""
        if self.sides is None:
            return [self]
        sides = []
        for side in np.unique(self.sides):
            kept: Any = (v if v is None else v[self.sides == side] for v in vars(self).values())
            sides.append(Scores(*kept))
        return sides

    def least_first_hit(self) -> float:
        """The mean of the first hits, in whichever gallery that is lower."""
        return (self.first_hit if self.shown is None else self.shown[..., 0]).mean(0).min()

    def means(self, names: tuple[str, str], among_new: bool = False) -> dict[str, float]:
        shown = np.c_[self.first_hit, self.ranking]
        if self.shown is not None:
            shown = self.shown[:, 0 if among_new else 1]
        return dict(zip(names, shown.mean(0).tolist(), strict=True))


class Batch(Protocol):
    """The rows of a minibatch, and which of their distances to compare."""

    @property
    def rows(self) -> Array: ...

    def contrasts(self, distances: Tensor, most: int | None) -> Contrasts:
        """Pick from the rows' square matrix of distances, ``most`` positives for each anchor."""


class HeldOut(Protocol):
    """Supervision that is kept from training, to score a metric with."""

    rows: Array
    units: Array  # for each of those, a number that it shares with the rows held out with it
    pools: tuple[Array, Array]  # those that search, and those that they search
    names: tuple[str, str]  # of the two `Scores`, as users see them

    def distances(self, points: Tensor, limit: int) -> Tensor:
        """The squared distances that the first ``limit`` queries need, given ``rows`` as points."""

    def scores(self, distances: Tensor) -> Scores:
        """The scores of those queries."""

    def chance(self, distances: Tensor, rng: np.random.Generator) -> Array:
        """All queries' ranking scores, with the distances' link to the supervision broken."""


@dataclass(frozen=True)
class Split:
    """The folds of one supervision.

    Attributes:
        kind: What was held out, such as ``"items"``.
        folds: Each fold's training side and held-out side.
        new_classes: Whether no held-out row is similar to any row of its training side.
        facts: More keys for ``info["held_out"]``.
        name: What a checkpoint calls a fold. Another way of splitting needs another name, or a
            saved run would be scored on rows that it was trained on.
    """

    kind: str
    folds: list[tuple["Supervision", HeldOut]]
    new_classes: bool
    facts: dict[str, Any] = field(default_factory=dict)
    name: str = "fold"


class Supervision(Protocol):
    """Which rows are similar and which are not."""

    rows: Array  # those that it says something about
    scope: Array  # those, and any others that it compares them with
    size: int  # in rows, pairs or triplets
    sets: int  # of mutually similar rows
    complete: bool  # whether it says of any two rows if they match
    searching: bool  # whether queries search other rows than themselves

    @property
    def usable(self) -> bool:
        """Whether there is a match, and something to tell it from."""

    @property
    def pools(self) -> tuple[Array, Array]:
        """The rows that search, and those that they search. One array, if these are the same."""

    def may_match(self, left: Array, right: Array) -> Array:
        """``(len(left), len(right))``: the pairs of these rows that match, or are likely to."""

    def facts(self) -> dict[str, int]:
        """What to tell the user of it, as keys of ``info``."""

    def checksum(self) -> int:
        """A number that changes when the supervision does."""

    def marks(self, sets: Array) -> Array:
        """For each row of the signatures, a number that it shares with rows that are treated alike.

        ``sets`` has, for each row, the first of those that may be copies of it.
        """

    def distinct(self, originals: Array) -> "Supervision":
        """The same without copies. ``originals`` has each row's stand-in, or -1 to drop it."""

    def as_search(self, points: Points, seed: int) -> "Supervision | None":
        """The same as `Matches`, if it turns out to be of queries that search other rows."""

    def split(self, holdout: str, seed: int, flexible: bool = False) -> Split:
        """The folds, of which there are none if there is too little to spare.

        ``flexible`` says that they may judge a nonlinear form, which can learn rows by heart.
        """

    def similar_rows(self, limit: int, seed: int) -> tuple[Array, Array]:
        """About ``limit`` rows at most, and the set of mutually similar rows that each is in."""

    def batches(self, size: int, seed: int, points: Points) -> Callable[[int], Batch]:
        """The minibatch for each number. ``points`` are those of the untrained metric."""

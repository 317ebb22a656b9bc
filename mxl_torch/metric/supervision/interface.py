"""What `fit` needs from any kind of supervision."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from torch import Tensor

from mxl_torch.inputs import Array
from mxl_torch.metric.comparisons import Comparisons

FOLDS = 4
# Enough held-out queries to see a gain of about a point; more would only cost time.
HELD_OUT = 2500


def fold_count(total: int) -> tuple[int, int]:
    """Into how many parts to cut ``total`` queries, and how many to hold out in turn."""
    parts = max(FOLDS, total // HELD_OUT)
    return parts, min(FOLDS, max(1, round(HELD_OUT * parts / total)))


def are_many_and_small(sizes: Array, groups: int, flexible: bool) -> bool:
    """Whether to hold out whole groups of similar rows, given the size of each row's group.

    Many small groups cannot be split, and usually mean that new ones will be queried. A flexible
    form has more to lose on those, so for it the limit on their size grows with their number.
    """
    return groups >= 3 * FOLDS and bool(np.median(sizes) < max(5 * FOLDS, groups * flexible))


@dataclass(frozen=True)
class Scores:
    """For each held-out query, whether its first hit is right, and its whole ranking's score.

    Where whole classes are held out, ``classes`` has each query's class.
    """

    first_hit: Array
    ranking: Array
    classes: Array | None = None

    @classmethod
    def joined(cls, parts: list["Scores"]) -> "Scores":
        classes = [part.classes for part in parts if part.classes is not None]
        return cls(
            np.concatenate([part.first_hit for part in parts]),
            np.concatenate([part.ranking for part in parts]),
            np.concatenate(classes) if classes else None,
        )

    def __len__(self) -> int:
        return len(self.ranking)

    def __sub__(self, other: "Scores") -> "Scores":
        return Scores(self.first_hit - other.first_hit, self.ranking - other.ranking)

    def means(self, names: tuple[str, str]) -> dict[str, float]:
        means = np.c_[self.first_hit, self.ranking].mean(0)
        return dict(zip(names, means.tolist(), strict=True))


class Batch(Protocol):
    """The rows of a minibatch, and which of their distances to compare."""

    @property
    def rows(self) -> Array: ...

    def compare(self, distances: Tensor, most: int | None) -> Comparisons:
        """Pick from the rows' square matrix of distances, ``most`` positives for each anchor."""


class HeldOut(Protocol):
    """Supervision that is kept from training, to score a metric with."""

    rows: Array
    names: tuple[str, str]  # of the two `Scores`, as users see them

    def distances(self, points: Tensor, limit: int) -> Tensor:
        """The squared distances that the first ``limit`` queries need, given ``rows`` as points."""

    def scores(self, distances: Tensor) -> Scores:
        """The scores of those queries."""

    def shuffled(self, distances: Tensor, rng: np.random.Generator) -> Tensor:
        """All queries' distances, with their link to the supervision broken at random."""


@dataclass(frozen=True)
class Split:
    """What was held out, such as ``"items"``, and each fold's training and held-out side.

    ``new_groups`` says that no held-out row is similar to any row of its training side.
    """

    kind: str
    folds: list[tuple["Supervision", HeldOut]]
    new_groups: bool


class Supervision(Protocol):
    """Which rows are similar and which are not."""

    rows: Array  # those that it says something about
    size: int  # in rows, pairs or triplets
    groups: int  # sets of mutually similar rows
    complete: bool  # whether it says of any two rows if they match

    def checksum(self) -> int:
        """A number that changes when the supervision does."""

    def distinct(self, originals: Array) -> "Supervision":
        """The same without copies. ``originals`` has, for each row, the first that equals it."""

    def split(self, holdout: str, seed: int, flexible: bool = False) -> Split:
        """The folds, of which there are none if there is too little to spare.

        ``flexible`` says that they may judge a nonlinear form, which can learn rows by heart.
        """

    def similar_rows(self, limit: int, seed: int) -> tuple[Array, Array]:
        """About ``limit`` rows at most, and the group of mutually similar rows that each is in."""

    def batches(self, size: int, seed: int) -> Callable[[int], Batch]:
        """The minibatch for each number."""

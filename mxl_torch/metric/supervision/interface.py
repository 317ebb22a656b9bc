"""What `fit` needs from any kind of supervision."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Protocol

from torch import Tensor

from mxl_torch._inputs.arrays import Array
from mxl_torch.metric.contrasts import Contrasts
from mxl_torch.metric.geometry import Points
from mxl_torch.metric.supervision.splits.held_out import HeldOut


class Batch(Protocol):
    """The rows of a minibatch, and which of their distances to compare."""

    @property
    def rows(self) -> Array: ...

    def contrasts(self, distances: Tensor, most: int | None) -> Contrasts:
        """Pick from the rows' square matrix of distances, ``most`` positives for each anchor."""


@dataclass(frozen=True)
class Split:
    """The folds of one supervision, and how their scores are to be read.

    Attributes:
        kind: What was held out, such as ``"items"``. It is for users, and decides nothing.
        folds: Each fold's training side and held-out side.
        new_classes: Whether no held-out row is similar to any row of its training side.
        facts: More keys for ``info["held_out"]``.
        name: What a checkpoint calls a fold. Another way of splitting needs another name, or a
            saved run would be scored on rows that it was trained on.
        least_draws: With fewer held-out draws than this, the test for a gain counts queries.
        gallery: If the queries search one, its size among the new items and among all.
        first_side_only: Whether users are shown just the first direction of search.
        both: Whether each fold's first ranking is of new classes, and its second of known ones.
        parts_bursts: Whether a class's rows are dealt to both sides with no groups to go by.
    """

    kind: str
    folds: list[tuple["Supervision", HeldOut]]
    new_classes: bool
    facts: dict[str, Any] = field(default_factory=dict)
    name: str = "fold"
    least_draws: int = 0
    gallery: tuple[int, int] | None = None
    first_side_only: bool = False
    both: bool = False
    parts_bursts: bool = False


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

    def facts(self, count: int) -> dict[str, int]:
        """What to tell the user of it, who gave ``count`` rows, as keys of ``info``."""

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

    def split_both(self, seed: int, asked: bool) -> Split | None:
        """Folds that hold out whole classes and items of the others.

        It is None if the classes are too small to spare items, or too few. Fewer will do if this
        was ``asked`` for.
        """

    def memberships(self, limit: int, seed: int) -> tuple[Array, Array]:
        """Up to ``limit`` rows from as many classes as can be, and each one's class.

        A row comes once for each of its tags. Rows that pairs chain together are a class.
        """

    def similar_rows(self, limit: int, seed: int) -> tuple[Array, Array]:
        """About ``limit`` rows at most, and the set of mutually similar rows that each is in."""

    def batches(self, size: int, seed: int, points: Points) -> Callable[[int], Batch]:
        """The minibatch for each number. ``points`` are those of the untrained metric."""

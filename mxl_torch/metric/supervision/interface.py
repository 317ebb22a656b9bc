"""What `fit` needs from any kind of supervision.

`Classes` has labels or tags, and `Pairs` a list of matches. Rows go by their numbers among all the
signatures, in which a gallery's items follow the queries.
"""

from collections.abc import Callable
from typing import Protocol, Self

import numpy as np
from torch import Tensor

from mxl_torch._inputs.arrays import Array
from mxl_torch._maps.geometry import Points
from mxl_torch.metric.contrasts import Contrasts


class Batch(Protocol):
    """The rows of a minibatch, and which of their distances to compare."""

    @property
    def rows(self) -> Array: ...

    def contrasts(self, distances: Tensor, most: int | None) -> Contrasts:
        """Pick from the rows' square matrix of distances, ``most`` positives for each anchor."""


class Supervision(Protocol):
    """Queries, the items that they search, and which of those they should find.

    Attributes:
        kind: ``"labels"``, or what else the caller gave: ``"queries"`` with a gallery, ``"pairs"``
            or ``"triplets"``.
        scores: The names of the first hit's score and of the ranking's.
        rows: Those that it learns from, in order.
        groups: For every signature, the number of its group, if the caller gave any.
        kinds: For every signature, 0 or 1, if rows of each kind search only the other.
    """

    kind: str
    scores: tuple[str, str]
    rows: Array
    groups: Array | None
    kinds: Array | None

    @property
    def queries(self) -> Array:
        """The rows that have something to find."""

    @property
    def items(self) -> Array:
        """The rows that they search."""

    @property
    def classes(self) -> Array:
        """For every signature, a number that it shares with all that it could be held out with."""

    @property
    def usable(self) -> bool:
        """Whether there is a match, and something to tell it from."""

    def marked(self, queries: Array, items: Array) -> tuple[Array, Array]:
        """Two ``(q, k)`` arrays: the grades of the hits, and which items are misses.

        An item can be neither, as the query itself is.
        """

    def without(self, out: Array) -> Self:
        """What it says of the rows where a mask over all signatures is false."""

    def sample(self, limit: int, seed: int) -> Self:
        """A smaller search of the same kind, with about ``limit`` queries at most."""

    def distinct(self, originals: Array) -> Self:
        """The same without copies. ``originals`` has the row that stands for each, or -1."""

    def treatments(self, sets: Array) -> Array:
        """For every signature, a number that it shares with those that are treated alike.

        ``sets`` has, for each, the first of the rows that may be copies of it.
        """

    def with_kinds(self, points: Points, seed: int) -> Self:
        """The same with its ``kinds``, if the matches turn out to join two kinds of rows."""

    def similar_rows(self, limit: int, seed: int) -> tuple[Array, Array]:
        """About ``limit`` rows at most, and the set of mutually similar rows that each is in."""

    def memberships(self, limit: int, seed: int) -> tuple[Array, Array]:
        """Up to ``limit`` rows from as many classes as can be, and each one's class.

        A row comes once for each of its tags.
        """

    def batches(self, size: int, seed: int, points: Points) -> Callable[[int], Batch]:
        """The minibatch for each number. ``points`` are those of the untrained metric."""


def scope(supervision: Supervision) -> Array:
    """All the rows that it compares."""
    rows, items = supervision.rows, supervision.items
    return rows if items is rows else np.union1d(rows, items)


def class_count(supervision: Supervision) -> int:
    """How many classes have a query."""
    return int(np.count_nonzero(np.bincount(supervision.classes[supervision.queries])))

"""What a ranking is marked against, and the matches that labels or listed pairs stand for."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mxl_torch._inputs.arrays import Array, class_codes, pieces, to_numpy
from mxl_torch._inputs.labels import Labels
from mxl_torch.retrieval.scoring.relevance import Listed, Lists, Relevance, SameClass, SharedTag


@dataclass(frozen=True)
class AnswerKey:
    """What a ranking is marked against.

    Attributes:
        relevance: The matches.
        ignored: Those of the matches that are neither a hit nor a miss.
        itself: Whether the queries are the items too. No query then finds itself. With ``ignored``,
            that must cover it.
        hidden: Items that do not match a query, and that it does not search.
    """

    relevance: Relevance
    ignored: Relevance | None = None
    itself: bool = False
    hidden: Relevance | None = None

    @classmethod
    def among_themselves(cls, relevance: Relevance, groups: Array | None = None) -> "AnswerKey":
        """For rows that search each other, and perhaps belong to ``groups``."""
        if groups is None and not isinstance(relevance, SameClass):
            groups = np.arange(len(relevance.links()))
        return cls(relevance, None if groups is None else relevance.within(groups, groups), True)

    def answerable(self) -> Array:
        """The queries that have a hit to find."""
        spared = self.ignored.links() if self.ignored else self.itself
        return np.flatnonzero(self.relevance.links() > spared)

    def counts(self, queries: Array) -> Array:
        """How many hits each of these queries has to find."""
        spared = self.ignored.counts(queries) if self.ignored else self.itself
        return self.relevance.counts(queries) - spared

    @property
    def headline(self) -> str:
        """The score that stands for a whole ranking."""
        return "ndcg@10" if isinstance(self.relevance, Listed) else "map@r"

    def hits(self, queries: Array, items: int, most: int) -> tuple[Array, Array]:
        """The sorted pairs of one of these queries and a hit among so many items, and the grades.

        Listed pairs are all given. Of the hits that labels make, a query gets ``most``, at random.
        """
        if isinstance(self.relevance, Listed):
            places, found, grades = self.relevance.graded(queries)
            counted = np.ones((len(found), 1), bool)
            self.leave_out(counted, False, queries[places], found[:, None])
            return np.c_[queries[places], found][counted[:, 0]], grades[counted[:, 0]]
        order, pairs = np.random.default_rng(0).permutation(items), []
        for piece in pieces(len(queries), items, 2**24):
            hits = self.relevance.matches(queries[piece], order)
            self.leave_out(hits, False, queries[piece], order)
            places, columns = np.nonzero(hits)
            kept = np.arange(len(places)) - places.searchsorted(places) < most
            pairs.append(np.c_[queries[piece][places], order[columns]][kept])
        return distinct_pairs(every := np.concatenate(pairs), np.ones(len(every)))

    def leave_out(self, values: Array, fill: float, queries: Array, items: Array | None) -> None:
        """Write ``fill`` where the queries' ``values`` are of items that they must not find.

        ``items`` is as for `Relevance.matches`, or None if the columns are the first items.
        """
        columns = slice(values.shape[1]) if items is None else items
        if self.hidden:
            values[self.hidden.matches(queries, columns)] = fill
        if self.ignored:
            values[self.ignored.matches(queries, columns)] = fill
        elif self.itself and items is None:
            values[np.arange(len(queries)), queries] = fill
        elif self.itself:
            values[items == queries[:, None]] = fill


def relevance_of(queries: Labels, items: Labels | None = None) -> Relevance:
    """Rows match if they share a label. Without ``items``, the queries are the items too."""
    sides = [queries] if items is None else [queries, items]
    names = np.concatenate([side.names for side in sides])
    codes = np.split(class_codes(names), [len(queries.names)])
    if any(side.tagged for side in sides):
        lists = [
            Lists(side.count, side.rows, tags) for side, tags in zip(sides, codes, strict=False)
        ]
        return SharedTag(lists[0], lists[-1])
    # A row without a label is in a class of its own.
    classes, unused = [], len(names)
    for side, numbers in zip(sides, codes, strict=False):
        classes.append(unused + np.arange(side.count))
        classes[-1][side.rows] = numbers
        unused += side.count
    return SameClass(*classes)


def as_relevant(values: Any, queries: int, items: int) -> tuple[Array, Array]:
    """The distinct ``(m, 2)`` pairs whose grade is above 0, and each one's highest grade."""
    try:
        table = to_numpy(sorted(values) if isinstance(values, set | frozenset) else values)
        table = table.astype(np.float64) if table.dtype == object else table
    except (TypeError, ValueError) as error:
        raise ValueError(
            "relevant: every entry must have two row numbers, and all or none a grade"
        ) from error
    if not table.size:
        raise ValueError("relevant: there are no pairs")
    if table.ndim != 2 or table.shape[1] not in (2, 3) or table.dtype.kind not in "iuf":
        raise ValueError(
            "relevant: expected (m, 2) row numbers of a query and an item, or (m, 3) with a grade; "
            f"found {table.dtype} of shape {table.shape}"
        )
    if table.shape == (queries, items) and queries > 4 and np.isin(table, [0, 1]).all():
        raise ValueError("relevant: found a matrix of 0 and 1; give its np.argwhere")
    for column, (side, count) in enumerate([("queries'", queries), ("gallery's", items)]):
        rows = table[:, column]
        if (wrong := ~((rows >= 0) & (rows < count) & (rows == rows.round()))).any():
            raise ValueError(
                f"relevant: entry {wrong.argmax()} is {table[wrong.argmax()].tolist()}, "
                f"but the {side} rows are whole numbers from 0 to {count - 1}"
            )
    grades = table[:, 2].astype(np.float64) if table.shape[1] == 3 else np.ones(len(table))
    if not (finite := np.isfinite(grades)).all():
        raise ValueError(f"relevant: entry {finite.argmin()} has the grade {grades[~finite][0]}")
    if not (grades > 0).any():
        raise ValueError("relevant: no pair has a grade above 0, so no query has a match")
    return distinct_pairs(table[grades > 0, :2].astype(np.int64), grades[grades > 0])


def distinct_pairs(pairs: Array, grades: Array) -> tuple[Array, Array]:
    """The pairs in order and without repeats, and each one's highest grade."""
    order = np.lexsort((-grades, pairs[:, 1], pairs[:, 0]))
    order = order[np.diff(pairs[order], axis=0, prepend=-1).any(1)]
    return pairs[order], grades[order]

"""What a ranking is marked against, made from a caller's labels, groups or relevant pairs."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mxl_torch._inputs.arrays import Array, class_codes, to_numpy
from mxl_torch._inputs.labels import Labels, as_groups, as_labels, group_codes, warn_of_doubtful
from mxl_torch.retrieval.scoring.relevance import Listed, Lists, Relevance, SameClass, SharedTag


@dataclass(frozen=True)
class AnswerKey:
    """What a ranking is marked against.

    Attributes:
        relevance: The matches.
        ignored: Those of the matches that are neither a hit nor a miss.
        itself: Whether the queries are the items too. No query then finds itself. With ``ignored``,
            that must cover it.
    """

    relevance: Relevance
    ignored: Relevance | None = None
    itself: bool = False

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

    def leave_out(self, values: Array, fill: float, queries: Array, items: Array | None) -> None:
        """Write ``fill`` where the queries' ``values`` are of items that they must not find.

        ``items`` is as for `Relevance.matches`, or None if the columns are the first items.
        """
        if self.ignored:
            columns = slice(values.shape[1]) if items is None else items
            values[self.ignored.matches(queries, columns)] = fill
        elif self.itself and items is None:
            values[np.arange(len(queries)), queries] = fill
        elif self.itself:
            values[items == queries[:, None]] = fill


def as_answer_key(
    queries: int,
    items: int | None,
    *,
    labels: Any = None,
    gallery_labels: Any = None,
    relevant: Any = None,
    groups: Any = None,
    gallery_groups: Any = None,
    unlabelled: Any = None,
) -> AnswerKey:
    """`evaluate`'s arguments for so many queries and, if there is a gallery, so many items."""
    _check_combination(items, labels, gallery_labels, relevant, groups, gallery_groups)
    if relevant is not None and unlabelled is not None:
        raise ValueError("unlabelled is for labels, which relevant takes the place of")
    if groups is not None:
        groups = as_groups(groups, queries)
    if items is None:
        own = as_labels(labels, queries, unlabelled=unlabelled)
        own.check()
        warn_of_doubtful(own.names, unlabelled)
        codes = None if groups is None else group_codes(groups)
        return _answerable(AnswerKey.among_themselves(relevance_of(own), codes))

    relevance: Relevance
    if relevant is not None:
        relevance = Listed(queries, items, *as_relevant(relevant, queries, items))
    else:
        own = as_labels(labels, queries, unlabelled=unlabelled)
        theirs = as_labels(gallery_labels, items, "gallery_labels", unlabelled)
        warn_of_doubtful(np.r_[own.names, theirs.names], unlabelled)
        if not (relevance := relevance_of(own, theirs)).links().any():
            raise ValueError(
                "no query's label occurs in the gallery: the queries have labels such as "
                f"{str(own.names[0])!r}, and the gallery such as {str(theirs.names[0])!r}"
            )
    if groups is None:
        return AnswerKey(relevance)
    codes = group_codes(np.r_[groups, as_groups(gallery_groups, items, "gallery_groups")])
    return _answerable(AnswerKey(relevance, relevance.within(*np.split(codes, [queries]))))


def relevance_of(queries: Labels, items: Labels | None = None) -> Relevance:
    """Rows match if they share a label. Without ``items``, the queries are the items too."""
    sides = [queries] if items is None else [queries, items]
    names = np.concatenate([side.names for side in sides])
    codes = np.split(class_codes(names), [len(queries.names)])
    if any(side.tagged for side in sides):
        lists = [Lists(side.count, side.rows, own) for side, own in zip(sides, codes, strict=False)]
        return SharedTag(lists[0], lists[-1])
    # A row without a label is in a class of its own.
    classes, unused = [], len(names)
    for side, own in zip(sides, codes, strict=False):
        classes.append(unused + np.arange(side.count))
        classes[-1][side.rows] = own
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


def _answerable(answer_key: AnswerKey) -> AnswerKey:
    if not answer_key.answerable().size:
        raise ValueError("groups: every match is in its query's own group, so none counts")
    return answer_key


def _check_combination(
    items: int | None, labels: Any, gallery_labels: Any, relevant: Any, groups: Any, theirs: Any
) -> None:
    if relevant is not None and (items is None or labels is not None or gallery_labels is not None):
        raise ValueError("relevant needs a gallery, and takes the place of the labels")
    if relevant is None and labels is None:
        raise ValueError("give labels, or a gallery and the relevant pairs")
    if relevant is None and (items is None) != (gallery_labels is None):
        raise ValueError("gallery and gallery_labels must be given together")
    if items is None and theirs is not None:
        raise ValueError("gallery_groups needs a gallery")
    if items is not None and (groups is None) != (theirs is None):
        raise ValueError("with a gallery, groups and gallery_groups must be given together")

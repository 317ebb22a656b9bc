"""Supervision of a search: each query has matches among the items of a gallery."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from mxl_torch._inputs.arrays import Array
from mxl_torch._inputs.labels import group_codes
from mxl_torch.metric.geometry import Points
from mxl_torch.metric.supervision.families import (
    chain_marks,
    chain_memberships,
    families,
    sampled_pairs,
)
from mxl_torch.metric.supervision.gallery import mining
from mxl_torch.metric.supervision.gallery.direction import Direction, Related
from mxl_torch.metric.supervision.interface import Batch, Split, Supervision
from mxl_torch.metric.supervision.splits.by_pairs import row_folds
from mxl_torch.metric.supervision.splits.held_out import HeldOut
from mxl_torch.metric.supervision.splits.sizes import (
    FEW_CLASSES,
    FOLDS,
    can_spare_classes,
    class_parts,
    fold_count,
)
from mxl_torch.retrieval.duplicates.chains import chains
from mxl_torch.retrieval.scoring.answer_key import AnswerKey, distinct_pairs
from mxl_torch.retrieval.scoring.relevance import Listed, SameClass
from mxl_torch.retrieval.scoring.search import Search

# Of a gallery's items that no query matches, so many are enough to train against and to rank.
SPARE_ITEMS = 20_000
# Where labels make more matches than this, each query learns from a sample of its own.
_MOST_PAIRS = 500_000


class Teacher(Supervision, Protocol):
    """A supervision of the same pairs that has negatives of its own."""

    def without(self, out: Array) -> "Teacher":
        """What does not say of any marked row that it is similar or dissimilar to another."""


@dataclass(frozen=True)
class _Neutral:
    """The matches and hidden items of an answer key, whose items' rows follow so many queries'."""

    answer_key: AnswerKey
    queries: int

    def matches(self, queries: Array, items: Array) -> Array:
        # A copy can stand in for a row of the other side, and the key knows nothing of it there.
        known = np.outer(queries < self.queries, items >= self.queries)
        queries, items = queries.clip(max=self.queries - 1), (items - self.queries).clip(0)
        found = self.answer_key.relevance.matches(queries, items)
        if self.answer_key.hidden:
            found |= self.answer_key.hidden.matches(queries, items)
        return found & known


@dataclass(eq=False)
class Matches:
    """Pairs of a query and an item, which are both among ``count`` rows.

    Attributes:
        pairs: ``(m, 2)`` rows, in order and without repeats.
        grades: ``(m,)``, above 0.
        sides: The rows of the queries' kind, and the gallery's rows.
        groups: A number for each of the ``count`` rows, or None.
        kind: What the user's supervision is called.
        names: Those of the two held-out scores.
        both_ways: Whether it is unknown which side will search the other.
        teacher: Makes the minibatches instead, if the user gave negatives.
        related: Which rows are never taken for each other's negatives.
        neutral: More of those, which do not follow from the pairs.
        classes: How many the queries have, if labels made the matches.
    """

    count: int
    pairs: Array
    grades: Array
    sides: tuple[Array, Array]
    groups: Array | None = None
    kind: str = "queries"
    names: tuple[str, str] = ("recall@1", "ndcg@10")
    both_ways: bool = False
    teacher: Teacher | None = None
    related: tuple[Related, ...] = ()
    neutral: Related | None = None
    classes: int | None = None
    complete, searching = False, True

    def __post_init__(self) -> None:
        self.rows, self.size = np.unique(self.pairs), len(self.pairs)
        self.scope, self.sets = np.union1d(*self.sides), len(np.unique(self.pairs[:, 0]))
        if not self.related:
            listed = np.unique(np.r_[self.pairs, self.pairs[:, ::-1]] @ [self.count, 1])
            known = Listed(self.count, self.count, np.stack(np.divmod(listed, self.count), 1))
            # That two items answer one query says little. That rows are alike carries over.
            alike = self.pairs[: len(self.pairs) * self.both_ways]
            self.related = known, SameClass(families(alike, self.count))
            if self.neutral:
                self.related += (self.neutral,)

    @classmethod
    def of_search(cls, search: Search) -> "Matches":
        """For queries whose rows the gallery's items follow."""
        answer_key, queries, items = search.answer_key, len(search.queries), len(search.items)
        asking, classes, groups = answer_key.answerable(), search.classes, search.queries.groups
        if answer_key.counts(asking).min() == items:
            raise ValueError("every item matches every query, so none can be told apart")
        pairs, grades = answer_key.hits(asking, items, max(_MOST_PAIRS // len(asking), 8))
        pairs[:, 1] += queries
        if groups is not None:
            groups = group_codes(np.r_[groups, np.full(items, "")])
        return cls(
            queries + items,
            pairs,
            grades,
            sides=(np.arange(queries), with_spares(pairs[:, 1], queries + np.arange(items))),
            groups=groups,
            names=("recall@1", answer_key.headline),
            neutral=_Neutral(answer_key, queries),
            classes=None if classes is None else len(np.unique(classes[asking])),
        )

    @classmethod
    def of_labels(
        cls, classes: Array, pairs: Array, sides: tuple[Array, Array], groups: Array | None
    ) -> "Matches":
        """For the matches that each row's class makes between two kinds of rows."""
        pairs, grades = distinct_pairs(pairs, np.ones(len(pairs)))
        return cls(
            len(classes),
            pairs,
            grades,
            sides=(with_spares(pairs[:, 0], sides[0]), with_spares(pairs[:, 1], sides[1])),
            groups=groups,
            kind="classes",
            names=("recall@1", "map@r"),
            both_ways=True,
            related=(SameClass(classes),),
        )

    @property
    def usable(self) -> bool:
        return (
            self.size > 0 and len(self.sides[1]) > 1 and (not self.teacher or self.teacher.usable)
        )

    @property
    def pools(self) -> tuple[Array, Array]:
        return np.unique(self.pairs[:, 0]), self.sides[1]

    def may_match(self, left: Array, right: Array) -> Array:
        return self.directions[0].spared(left, right)

    def facts(self, count: int) -> dict[str, int]:
        facts = {"queries": self.sets, "unmatched_queries": len(self.sides[0]) - self.sets}
        return facts | ({"classes": self.classes} if self.classes else {})

    def checksum(self) -> int:
        data = [self.pairs, self.grades, self.groups]
        return zlib.crc32(b"".join(array.tobytes() for array in data if array is not None))

    def marks(self, sets: Array) -> Array:
        return chain_marks(self.pairs, sets)

    def distinct(self, originals: Array) -> "Matches":
        pairs = originals[self.pairs]
        kept = (pairs >= 0).all(1) & (pairs[:, 0] != pairs[:, 1])
        pairs, grades = distinct_pairs(pairs[kept], self.grades[kept])
        left, right = (np.setdiff1d(originals[side], -1) for side in self.sides)
        return replace(self, pairs=pairs, grades=grades, sides=(left, right), related=())

    def as_search(self, points: Points, seed: int) -> None:
        return None

    @cached_property
    def directions(self) -> list[Direction]:
        """The queries' search, and perhaps that of the other side."""
        there = Direction(self.pairs, self.grades, self.sides[1], self.related)
        if not self.both_ways:
            return [there]
        turned = distinct_pairs(self.pairs[:, ::-1], self.grades)
        return [there, Direction(*turned, self.sides[0], self.related)]

    def split(self, holdout: str, seed: int, flexible: bool = False) -> Split:
        kind = "items" if (self.kind, holdout) == ("classes", "items") else self.kind
        if self.sets < 2 * FOLDS:
            return Split(kind, [], False)
        rng, (parts, used) = np.random.default_rng(seed), fold_count(self.sets)
        dealt = row_folds(
            self.pairs, self.count, self.groups, holdout, parts, rng, 1 + self.both_ways
        )
        folds: list[tuple[Supervision, HeldOut]] = []
        for number in range(used):
            out = dealt.folds == number
            if not (self.both_ways or dealt.whole_chains):
                out &= np.isin(np.arange(self.count), self.pairs[:, 0])
            train = self._without(out)
            ways = [way.held_out(out, train.rows, dealt.units, rng) for way in self.directions]
            if train.usable and (found := [ranking for ranking in ways if ranking]):
                pools = found[0].queries, found[0].items
                folds.append((train, HeldOut(found, self.names, dealt.units.take, pools, "deep")))
        views = (held.rankings[0].views for _, held in folds)
        return Split(
            kind,
            folds,
            dealt.whole_chains,
            facts={} if self.groups is None else {"whole_groups": dealt.whole_groups},
            name=f"search {self.checksum()}",
            least_draws=FEW_CLASSES if kind == "classes" else 0,
            gallery=max(((sizes[0][0], sizes[-1][0]) for sizes in views), default=None),
            # A pair's first row is taken for the query. Labels do not say which kind is.
            first_side_only=kind == "pairs",
        )

    def split_both(self, seed: int, asked: bool) -> Split | None:
        """Only where labels made the matches, and so said that new queries will be of classes."""
        if not self.classes or self.sets < FOLDS * self.classes:
            return None
        roots = chains(self.pairs, self.count)
        if not can_spare_classes(len(np.unique(roots[self.pairs[:, 0]])), self.sets, asked):
            return None
        rng, (parts, used) = np.random.default_rng(seed), fold_count(self.sets)
        new, known = (
            row_folds(self.pairs, self.count, self.groups, holdout, count, rng, 1)
            for holdout, count in (("classes", class_parts(parts, self.classes)), ("items", parts))
        )
        asking, [way] = np.isin(np.arange(self.count), self.pairs[:, 0]), self.directions
        folds: list[tuple[Supervision, HeldOut]] = []
        for number in range(used):
            whole = new.folds == number
            some = (known.folds == number) & asking & ~whole
            train = self._without(whole | some)
            some &= np.isin(roots, roots[train.rows])
            ways = (
                way.held_out(whole, train.rows[:0], new.units, rng),
                way.held_out(some, train.rows[:0], self.count + known.units, rng),
            )
            if train.usable and ways[0] and ways[1]:
                pools = np.r_[ways[0].queries, ways[1].queries], ways[0].items
                held = HeldOut([ways[0], ways[1]], self.names, new.units.take, pools, "deep")
                folds.append((train, held))
        if not folds:
            return None
        facts = (
            {} if self.groups is None else {"whole_groups": new.whole_groups and known.whole_groups}
        )
        size = max(len(held.rankings[0].items) for _, held in folds)
        name = f"both {self.checksum()}"
        return Split("both", folds, False, facts, name, gallery=(size, size), both=True)

    def _without(self, out: Array) -> "Matches":
        kept, teacher = ~out[self.pairs].any(1), self.teacher and self.teacher.without(out)
        return replace(self, pairs=self.pairs[kept], grades=self.grades[kept], teacher=teacher)

    def similar_rows(self, limit: int, seed: int) -> tuple[Array, Array]:
        return sampled_pairs(self.pairs, limit, seed)

    def memberships(self, limit: int, seed: int) -> tuple[Array, Array]:
        return chain_memberships(self.pairs, self.count, limit, seed)

    def batches(self, size: int, seed: int, points: Points) -> Callable[[int], Batch]:
        if self.teacher:
            return self.teacher.batches(size, seed, points)
        ways = [mining.batches(way, size, seed, points) for way in self.directions]
        return lambda number: ways[number % len(ways)](number)


def with_spares(matched: Array, items: Array) -> Array:
    """The matched items, and a sample of the others."""
    others = np.setdiff1d(items, matched)
    return np.union1d(matched, np.random.default_rng(0).permutation(others)[:SPARE_ITEMS])

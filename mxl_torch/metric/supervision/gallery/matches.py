"""Supervision of a search: each query has matches among the items of a gallery."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from mxl_torch._inputs.arrays import Array
from mxl_torch.metric.supervision import chains
from mxl_torch.metric.supervision.gallery import mining
from mxl_torch.metric.supervision.gallery.direction import Direction, HeldOutSearch
from mxl_torch.metric.supervision.interface import (
    FOLDS,
    Batch,
    Points,
    Split,
    Supervision,
    fold_count,
)
from mxl_torch.retrieval.scoring.answer_key import as_relevant, distinct_pairs
from mxl_torch.retrieval.scoring.relevance import Listed, Relevance, SameClass

# Of a gallery's items that no query matches, so many are enough to train against and to rank.
SPARE_ITEMS = 20_000


class Teacher(Supervision, Protocol):
    """A supervision of the same pairs that has negatives of its own."""

    def without(self, out: Array) -> "Teacher":
        """What does not say of any marked row that it is similar or dissimilar to another."""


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
    related: tuple[Relevance, ...] = ()
    complete, searching = False, True

    def __post_init__(self) -> None:
        self.rows, self.size = np.unique(self.pairs), len(self.pairs)
        self.scope, self.sets = np.union1d(*self.sides), len(np.unique(self.pairs[:, 0]))
        if not self.related:
            listed = np.unique(np.r_[self.pairs, self.pairs[:, ::-1]] @ [self.count, 1])
            known = Listed(self.count, self.count, np.stack(np.divmod(listed, self.count), 1))
            # That two items answer one query says little. That rows are alike carries over.
            alike = self.pairs[: len(self.pairs) * self.both_ways]
            self.related = known, SameClass(chains.families(alike, self.count))

    @classmethod
    def of_gallery(
        cls, count: int, groups: Array | None, gallery: Array, relevant: Any
    ) -> "Matches":
        """For ``count`` queries, whose rows the gallery's follow."""
        pairs, grades = as_relevant(relevant, count, len(gallery))
        if np.bincount(pairs[:, 0])[pairs[:, 0]].min() == len(gallery):
            raise ValueError("relevant: every item matches every query, so none can be told apart")
        pairs[:, 1] += count
        items = with_spares(pairs[:, 1], count + np.arange(len(gallery)))
        if groups is not None:
            groups = np.r_[groups, groups.max() + 1 + np.arange(len(gallery))]
        return cls(count + len(gallery), pairs, grades, (np.arange(count), items), groups)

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
        return self.searches[0].spared(left, right)

    def facts(self) -> dict[str, int]:
        return {"queries": self.sets, "unmatched_queries": len(self.sides[0]) - self.sets}

    def checksum(self) -> int:
        data = [self.pairs, self.grades, self.groups]
        return zlib.crc32(b"".join(array.tobytes() for array in data if array is not None))

    def marks(self, sets: Array) -> Array:
        return chains.chain_marks(self.pairs, sets)

    def distinct(self, originals: Array) -> "Matches":
        pairs = originals[self.pairs]
        kept = (pairs >= 0).all(1) & (pairs[:, 0] != pairs[:, 1])
        pairs, grades = distinct_pairs(pairs[kept], self.grades[kept])
        left, right = (np.setdiff1d(originals[side], -1) for side in self.sides)
        return replace(self, pairs=pairs, grades=grades, sides=(left, right), related=())

    def as_search(self, points: Points, seed: int) -> None:
        return None

    @cached_property
    def searches(self) -> list[Direction]:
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
        dealt = chains.row_folds(
            self.pairs, self.count, self.groups, holdout, parts, rng, 1 + self.both_ways
        )
        split, galleries = Split(kind, [], dealt.whole_chains, name=f"search {self.checksum()}"), []
        for number in range(used):
            out = dealt.folds == number
            if not (self.both_ways or dealt.whole_chains):
                out &= np.isin(np.arange(self.count), self.pairs[:, 0])
            train = self._without(out)
            held = [search.held_out(out, train.rows, rng) for search in self.searches]
            if train.usable and (found := [own for own in held if own]):
                split.folds.append((train, HeldOutSearch(found, dealt.units, self.names)))
                galleries.append((found[0].new, len(found[0].items)))
        split.facts["gallery"] = max(galleries, default=None)
        if self.groups is not None:
            split.facts["whole_groups"] = dealt.whole_groups
        return split

    def _without(self, out: Array) -> "Matches":
        kept, teacher = ~out[self.pairs].any(1), self.teacher and self.teacher.without(out)
        return replace(self, pairs=self.pairs[kept], grades=self.grades[kept], teacher=teacher)

    def similar_rows(self, limit: int, seed: int) -> tuple[Array, Array]:
        return chains.sampled_pairs(self.pairs, limit, seed)

    def batches(self, size: int, seed: int, points: Points) -> Callable[[int], Batch]:
        if self.teacher:
            return self.teacher.batches(size, seed, points)
        ways = [mining.batches(search, size, seed, points) for search in self.searches]
        return lambda number: ways[number % len(ways)](number)


def with_spares(matched: Array, items: Array) -> Array:
    """The matched items, and a sample of the others."""
    others = np.setdiff1d(items, matched)
    return np.union1d(matched, np.random.default_rng(0).permutation(others)[:SPARE_ITEMS])

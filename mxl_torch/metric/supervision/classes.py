"""Supervision by class labels."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import Self

import numpy as np
import torch
from torch import Tensor

from mxl_torch._inputs.arrays import Array
from mxl_torch._inputs.sampling import evenly
from mxl_torch.data.sampler import ClassBalancedSampler
from mxl_torch.metric.contrasts import Contrasts
from mxl_torch.metric.geometry import Points
from mxl_torch.metric.supervision.gallery.matches import Matches
from mxl_torch.metric.supervision.gallery.two_kinds import kinds_in_classes
from mxl_torch.metric.supervision.interface import Batch, Split, Supervision
from mxl_torch.metric.supervision.splits import by_labels
from mxl_torch.metric.supervision.splits.held_out import HeldOut, Ranking
from mxl_torch.metric.supervision.splits.sizes import (
    FEW_CLASSES,
    FOLDS,
    HELD_OUT,
    can_spare_classes,
)
from mxl_torch.retrieval.scoring.answer_key import AnswerKey
from mxl_torch.retrieval.scoring.relevance import Lists, Relevance, SameClass


@dataclass(frozen=True)
class MatchedBatch:
    """Rows, a square matrix that says which of them match, and perhaps each row's group."""

    rows: Array
    matches: Tensor
    groups: Tensor | None = None

    def contrasts(self, distances: Tensor, most: int | None) -> Contrasts:
        matches = self.matches.to(distances.device)
        if self.groups is None:
            return Contrasts.from_matches(distances, matches, most)
        counted = (self.groups[:, None] != self.groups).fill_diagonal_(True).to(matches.device)
        compared = Contrasts.from_matches(distances, matches & counted, most)
        return replace(compared, is_negative=~matches)


class Classes:
    """Rows with class numbers, and perhaps group numbers. A place is a position among the rows."""

    complete, searching = True, False
    names: Array | None = None  # those of the classes, as the caller gave them

    def __init__(self, rows: Array, codes: Array, groups: Array | None = None) -> None:
        self.rows = self.scope = rows
        self.codes, self.groups = np.unique(codes, return_inverse=True)[1], groups
        self._sizes = by_labels.class_sizes(self.codes, groups if len(rows) else None)
        self.size, self.sets = len(rows), int((self._sizes > 1).sum())

    @cached_property
    def relevance(self) -> Relevance:
        """Which places match."""
        return SameClass(self.codes)

    @property
    def usable(self) -> bool:
        return self.sets > 0 and len(self._sizes) > 1

    @property
    def pools(self) -> tuple[Array, Array]:
        return self.rows, self.rows

    def may_match(self, left: Array, right: Array) -> Array:
        return self.relevance.matches(self.rows.searchsorted(left), self.rows.searchsorted(right))

    def labels(self, rows: Array) -> Array:
        """Those of some of its rows, as the caller gave them."""
        assert self.names is not None
        return self.names[self.codes[self.rows.searchsorted(rows)]]

    def facts(self, count: int) -> dict[str, int]:
        return {
            "classes": len(self._sizes),
            "rows": self.size,
            "unlabelled_rows": count - self.size,
        }

    def checksum(self) -> int:
        # Saved checkpoints have a sum of the codes alone where every row has a label.
        data = [self.codes, self.rows if self.rows[-1] >= self.size else None, self.groups]
        return zlib.crc32(b"".join(array.tobytes() for array in data if array is not None))

    def marks(self, sets: Array) -> Array:
        marks = -1 - np.arange(len(sets))
        marks[self.rows] = self.codes
        return marks

    def distinct(self, originals: Array) -> Self:
        return self.part(np.flatnonzero(originals[self.rows] == self.rows))

    def part(self, places: Array) -> Self:
        """The supervision of some of the rows."""
        groups = None if self.groups is None else self.groups[places]
        return type(self)(self.rows[places], self.codes[places], groups)

    def as_search(self, points: Points, seed: int) -> Matches | None:
        """Where each small class joins rows of two kinds, one kind will search the other."""
        if (kind := kinds_in_classes(points, self.rows, self.codes, seed)) is None:
            return None
        second = kind(self.rows) > 0
        left, right = np.flatnonzero(~second), np.flatnonzero(second)
        places, found = Lists(len(self._sizes), self.codes[right], right).of(self.codes[left])
        pairs, count, groups = np.c_[left[places], found], int(self.rows[-1]) + 1, None
        if self.groups is not None:
            pairs = pairs[self.groups[pairs[:, 0]] != self.groups[pairs[:, 1]]]
            groups = self.groups.max() + 1 + np.arange(count)
            groups[self.rows] = self.groups
        sides = self.rows[left], self.rows[right]
        if 2 * len(pairs) < self.sets:
            return None
        classes = len(self._sizes) + np.arange(count)
        classes[self.rows] = self.codes
        return Matches.of_labels(classes, self.rows[pairs], sides, groups)

    @cached_property
    def _whole(self) -> Array | None:
        """For each place, the class that it would be held out with. None if none can be."""
        return self.codes

    def split(self, holdout: str, seed: int, flexible: bool = False) -> Split:
        if (codes := self._whole) is None:
            if holdout == "classes":
                raise ValueError(
                    "shared tags chain most rows together, so no class can be held out"
                )
            codes, holdout = self.codes, "items"
        kind = by_labels.kind_of_holdout(codes, self.groups, holdout, flexible)
        rng = np.random.default_rng(seed)

        def fold(rest: Array, held: Array) -> tuple[Supervision, HeldOut] | None:
            held = rng.permutation(held)[: 2 * HELD_OUT]
            fillers = rng.permutation(rest)[: len(held) if kind == "items" else 0]
            if (train := self.part(rest)).usable and self.part(held).usable:
                return train, self._held_out(
                    [self._ranking(held, fillers, way.draws)], held, way.draws
                )
            return None

        for way in by_labels.foldings(codes, self.groups, kind, seed):
            found = filter(None, (fold(*sides) for sides in way.sides))
            if folds := list(islice(found, way.used)):
                break
        facts = {} if self.groups is None else {"whole_groups": way.whole_groups}
        if kind == "classes":
            return Split(kind, folds, True, facts, least_draws=FEW_CLASSES)
        return Split(kind, folds, False, facts, parts_bursts=self.groups is None)

    def split_both(self, seed: int, asked: bool) -> Split | None:
        if (codes := self._whole) is None:
            return None
        several = int((by_labels.class_sizes(codes, self.groups) > 1).sum())
        if not can_spare_classes(several, self.size, asked):
            return None
        rng = np.random.default_rng(seed)
        for classes in by_labels.foldings(codes, self.groups, "classes", seed, many=True):
            by_class = list(islice(classes.sides, FOLDS))
            for items in by_labels.foldings(codes, self.groups, "items", seed):
                # An item's draw must not be taken for a class's.
                draws = self.size + (np.arange(self.size) if items.draws is None else items.draws)
                pairs = zip(by_class, items.sides, strict=False)
                found = (self._fold_of_both(codes, *pair, draws, rng) for pair in pairs)
                if folds := list(islice(filter(None, found), max(classes.used, items.used))):
                    apart = classes.whole_groups and items.whole_groups
                    facts = {} if self.groups is None else {"whole_groups": apart}
                    split = Split("both", folds, False, facts, "both", FEW_CLASSES, both=True)
                    return replace(split, parts_bursts=self.groups is None)
        return None

    def _fold_of_both(
        self,
        codes: Array,
        by_class: tuple[Array, Array],
        by_item: tuple[Array, Array],
        draws: Array,
        rng: np.random.Generator,
    ) -> tuple[Supervision, HeldOut] | None:
        """The new classes search each other, and so do the items of the known ones.

        For the first hit, each meets the other's rows too.
        """
        rest, known = (np.intersect1d(by_class[0], side) for side in by_item)
        # A class that is too small to spare items would be lost whole.
        lost = ~np.isin(codes[known], codes[rest])
        if self.groups is None:
            rest = np.union1d(rest, known[lost])
        new, known = (self._sample(side, rng) for side in (by_class[1], known[~lost]))
        train = self.part(rest)
        if not (train.usable and self.part(new).usable and self.part(known).usable):
            return None
        fillers = np.r_[new[: len(known) // 2], rng.permutation(rest)[: len(known) // 2]]
        rankings = [
            self._ranking(new, known[: len(new)], codes),
            self._ranking(known, fillers, draws),
        ]
        return train, self._held_out(rankings, np.r_[new, known], codes)

    def _sample(self, places: Array, rng: np.random.Generator) -> Array:
        """Enough of these places, in random order. Those left out go in runs of one class."""
        if len(places) > HELD_OUT:
            places = places[
                by_labels.in_runs(self.codes[places], HELD_OUT, int(rng.integers(2**31)))
            ]
        return rng.permutation(places)[:HELD_OUT]

    def _held_out(self, rankings: list[Ranking], held: Array, draws: Array | None) -> HeldOut:
        def units(rows: Array) -> Array:
            return rows if draws is None else draws[self.rows.searchsorted(rows)]

        pool = self.rows[held]
        return HeldOut(rankings, ("recall@1", "map@r"), units, (pool, pool))

    def _ranking(self, held: Array, fillers: Array, draws: Array | None) -> Ranking:
        """The rows at some places search each other.

        A metric of low rank loses first hits as the gallery grows, and few rows are held out. So
        for the first hit alone, the gallery is enlarged with ``fillers``.
        """
        kept = self.part(held)
        asking = AnswerKey.among_themselves(kept.relevance, kept.groups).answerable()
        places = np.r_[held[asking], np.delete(held, asking), fillers]
        items, queries = self.part(places), np.arange(len(asking))
        left_out = np.zeros((len(queries), len(places)), bool)
        answer_key = AnswerKey.among_themselves(items.relevance, items.groups)
        answer_key.leave_out(left_out, True, queries, None)
        # A group's rows of one class resemble each other, so they take another label together.
        cells = queries if items.groups is None else by_labels.cells(items.codes, items.groups)
        return Ranking(
            items.rows[queries],
            items.rows,
            items.relevance,
            left_out,
            views=[(len(places), len(held))],
            draws=None if draws is None else draws[places[queries]],
            classes=self.codes[places[queries]],
            cells=cells[queries],
        )

    def similar_rows(self, limit: int, seed: int) -> tuple[Array, Array]:
        if self.size <= limit:
            return self.rows, self.codes
        kept = by_labels.in_runs(self.codes, limit, seed)
        return self.rows[kept], self.codes[kept]

    def memberships(self, limit: int, seed: int) -> tuple[Array, Array]:
        kept = evenly(self.codes, limit, seed)
        return self.rows[kept], self.codes[kept]

    def batches(self, size: int, seed: int, points: Points) -> Callable[[int], Batch]:
        sampler = ClassBalancedSampler(self.codes, size, seed=seed)
        return lambda number: self._batch(sampler.batch(number))

    def _batch(self, places: Array) -> Batch:
        matches = torch.from_numpy(self.relevance.matches(places, places))
        groups = None if self.groups is None else torch.from_numpy(self.groups[places])
        return MatchedBatch(self.rows[places], matches, groups)

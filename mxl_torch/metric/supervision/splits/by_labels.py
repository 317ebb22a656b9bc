"""Dealing labelled rows into folds: by item or by class, and with each group on one side."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mxl_torch._inputs.arrays import Array
from mxl_torch._inputs.sampling import shuffled
from mxl_torch.metric.supervision.splits.sizes import (
    FOLDS,
    LEAST_CLASSES,
    MOST,
    are_many_and_small,
    class_parts,
    fold_count,
)
from mxl_torch.retrieval.duplicates.chains import chains, ties


class Folding(NamedTuple):
    """One way to deal the rows.

    Attributes:
        sides: For each fold, the places of its training rows and of its held-out rows.
        used: How many of those folds are enough.
        draws: For each row, the class or group that it is held out with, if any.
        whole_groups: Whether no group is on both sides of a fold.
    """

    sides: Iterator[tuple[Array, Array]]
    used: int
    draws: Array | None
    whole_groups: bool = False


def in_runs(codes: Array, limit: int, seed: int) -> Array:
    """About ``limit`` random places, taken in runs of one class so that most keep a match."""
    runs = np.random.default_rng(seed).random(len(codes) // 8 + 1) < limit / len(codes)
    return np.sort(shuffled(codes, seed)[np.repeat(runs, 8)[: len(codes)]])


def class_sizes(codes: Array, groups: Array | None) -> Array:
    """How many rows each class has, or with groups, how many of those."""
    if groups is None:
        return np.bincount(codes)
    return np.bincount(np.unique(cells(codes, groups)) // (groups.max() + 1))


def kind_of_holdout(codes: Array, groups: Array | None, holdout: str, flexible: bool) -> str:
    """``"items"`` or ``"classes"``."""
    sizes = class_sizes(codes, groups)
    several, by_row = int((sizes > 1).sum()), sizes[codes]
    if holdout == "classes" and several < LEAST_CLASSES:
        raise ValueError(
            f"holding out classes needs {LEAST_CLASSES} classes of two or more "
            f"{'items' if groups is None else 'groups'}, but there are {several}"
        )
    if holdout != "auto":
        return holdout
    return "classes" if are_many_and_small(by_row[by_row > 1], several, flexible) else "items"


def foldings(
    codes: Array, groups: Array | None, kind: str, seed: int, many: bool = False
) -> Iterator[Folding]:
    """The ways to hold out that kind, best first. The last lets a group be on both sides.

    With ``many``, a fold takes dozens of classes if it can, however large they are.
    """
    if groups is None:
        yield _by_class(codes, seed, many) if kind == "classes" else _by_item(codes, seed)
        return
    groups = np.unique(groups, return_inverse=True)[1]
    if kind == "items":
        yield _by_unit(codes, groups, seed)._replace(whole_groups=True)
        yield _by_unit(codes, np.unique(cells(codes, groups), return_inverse=True)[1], seed)
        return
    roots = chains(np.r_[ties(codes), ties(groups)], len(codes))
    if np.bincount(roots).max() <= MOST * len(codes):
        joined = np.unique(roots, return_inverse=True)[1]
        yield _by_class(joined, seed, many, least=1)._replace(draws=codes, whole_groups=True)
    # A few groups that cut across the classes are fixtures, like cameras, and will be met again.
    if groups.max() + 1 >= 3 * FOLDS:
        yield Folding(_by_class_and_group(codes, groups, seed), FOLDS, codes, True)
    yield _by_class(codes, seed, many)


def cells(codes: Array, groups: Array) -> Array:
    """A number for each combination of a class and a group."""
    return codes * (groups.max() + 1) + groups


def _sides(order: Array, fold: Array, parts: int) -> Iterator[tuple[Array, Array]]:
    return ((np.sort(order[fold != number]), order[fold == number]) for number in range(parts))


def _by_class(codes: Array, seed: int, many: bool, least: int = 2) -> Folding:
    order, counts = shuffled(codes, seed), np.bincount(codes)
    sizes, (parts, used) = counts[codes[order]], fold_count(len(codes))
    several = int((counts > 1).sum())
    parts = max(1, min(class_parts(parts, several) if many else parts, several // least))
    starts = np.diff(codes[order], prepend=-1) != 0
    fold = np.where(sizes > 1, np.cumsum(starts & (sizes > 1)), np.cumsum(sizes == 1)) % parts
    return Folding(_sides(order, fold, parts), used, codes)


def _runs(codes: Array, order: Array) -> Array:
    """Number short runs of one class, which stay together so that a held-out item has a match."""
    starts = np.diff(codes[order], prepend=-1) != 0
    place = np.arange(len(codes)) - np.flatnonzero(starts)[starts.cumsum() - 1]
    return np.cumsum(place % np.clip(np.bincount(codes)[codes[order]] // FOLDS, 2, 5) == 0)


def _by_item(codes: Array, seed: int) -> Folding:
    order, (parts, used) = shuffled(codes, seed), fold_count(len(codes))
    return Folding(_sides(order, _runs(codes, order) % parts, used), used, None)


def _by_unit(codes: Array, units: Array, seed: int) -> Folding:
    """As by item, with each unit's rows for one item."""
    classes = codes[np.unique(units, return_index=True)[1]]
    if (classes[units] == codes).mean() < 0.9:  # units of mixed classes can go in any order
        classes = np.zeros_like(classes)
    order, (parts, used) = shuffled(classes, seed), fold_count(len(codes))
    runs = np.empty(len(classes), np.int64)
    runs[order] = _runs(classes, order)
    # A fold needs a run of most classes, and a gain has to show in many units.
    parts = max(2, min(parts, runs.max() // min(len(np.unique(classes)), 25)))
    used = min(FOLDS, max(used, -(-100 * parts // len(classes))))
    return Folding(_sides(np.arange(len(codes)), runs[units] % parts, parts), used, units)


def _by_class_and_group(codes: Array, groups: Array, seed: int) -> Iterator[tuple[Array, Array]]:
    """Hold out some classes in some groups, and train on the other classes in the other groups."""
    rng = np.random.default_rng(seed)
    thirds, fresh = rng.permutation(groups.max() + 1)[groups] % 3, np.ones(codes.max() + 1, bool)
    for number in range(3):
        out = thirds == number
        matched = np.flatnonzero(class_sizes(codes[out], groups[out]) > 1)
        chosen = rng.permutation(matched[fresh[matched]])[: len(fresh) // FOLDS]
        fresh[chosen], held = False, np.isin(codes, chosen)
        yield np.flatnonzero(~out & ~held), np.flatnonzero(out & held)

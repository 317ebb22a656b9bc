"""The sets of rows that similar pairs join, and folds that keep a row with all its pairs."""

from typing import NamedTuple

import numpy as np

from mxl_torch._inputs.arrays import Array
from mxl_torch.metric.supervision.interface import FOLDS, are_many_and_small
from mxl_torch.retrieval.duplicates.chains import chains, ties

# A set with more than this share of the rows cannot be held out, and says little of its members.
MOST = 0.6


def families(pairs: Array, count: int) -> Array:
    """The chains, unless one takes in most rows. Then, as with clicks, it means little."""
    roots = chains(pairs, count)
    return roots if np.bincount(roots).max() <= MOST * count else np.arange(count)


def sampled_pairs(pairs: Array, limit: int, seed: int) -> tuple[Array, Array]:
    """`Supervision.similar_rows` for pairs."""
    chosen = np.random.default_rng(seed).permutation(len(pairs))[: limit // 2]
    return pairs[chosen].ravel(), np.arange(len(chosen)).repeat(2)


def summed_marks(rows: Array, values: Array, count: int) -> Array:
    """For each of ``count`` rows, a number that stands for the set of its values."""
    rows, values = np.divmod(np.unique(rows * (values.max() + 1) + values), values.max() + 1)
    marks = np.zeros(count, np.int64)
    np.add.at(marks, rows, np.random.default_rng(0).integers(2**40, size=values.max() + 1)[values])
    return marks


def chain_marks(pairs: Array, sets: Array) -> Array:
    """`Supervision.marks` for pairs: rows are alike if their chains pass through the same sets."""
    roots = chains(pairs, len(sets))
    marks, paired = -1 - np.arange(len(sets)), np.unique(pairs)
    marks[paired] = summed_marks(roots[paired], sets[paired], len(sets))[roots[paired]]
    return marks


class RowFolds(NamedTuple):
    """Each row's fold, the unit that it went there with, and what those units are."""

    folds: Array
    units: Array
    whole_chains: bool
    whole_groups: bool


def row_folds(
    pairs: Array,
    count: int,
    groups: Array | None,
    holdout: str,
    parts: int,
    rng: np.random.Generator,
    chances: int = 2,
) -> RowFolds:
    """Deal out whole chains, as if they were classes, or else whole groups, or else rows.

    ``chances`` is how many of a pair's rows can take it out of training.
    """
    roots, grouped = chains(pairs, count), groups is not None
    sizes, whole_groups = np.bincount(roots)[roots[pairs[:, 0]]], grouped
    small = are_many_and_small(sizes, len(np.unique(roots[pairs[:, 0]])), True)
    by_chain = holdout == "classes" or (holdout == "auto" and small)
    if groups is not None:
        joined, asking = chains(np.r_[pairs, ties(groups)], count), np.unique(groups[pairs[:, 0]])
        shares = np.unique(joined[pairs[:, 0]], return_counts=True)[1] / len(pairs)
        if by_chain and len(shares) >= 2 and shares.max() <= MOST:
            roots, parts = joined, min(parts, len(shares))
        elif holdout != "classes" and len(asking) >= (3 * FOLDS if by_chain else FOLDS):
            # A held-out group needs others to be told from.
            parts = min(chances * min(parts, 3 * FOLDS), max(2, len(asking) // 3))
            folds = rng.permutation(groups.max() + 1) % parts
            folds[asking] = rng.permutation(len(asking)) % parts
            return RowFolds(folds[groups], groups, False, True)
        else:
            whole_groups = False
    if not by_chain:
        # With two chances to be held out, a pair needs only half as many rows in each fold.
        return RowFolds(rng.permutation(count) % (chances * parts), np.arange(count), False, False)
    linked = np.unique(roots[pairs[:, 0]])
    if len(linked) < 2 * FOLDS and not whole_groups:
        raise ValueError(
            f"holding out classes needs {2 * FOLDS} sets of rows that no similar pair joins, "
            f"but there are {len(linked)}"
        )
    folds = rng.permutation(count) % parts
    folds[linked] = rng.permutation(len(linked)) % parts
    return RowFolds(folds[roots], roots, True, whole_groups)

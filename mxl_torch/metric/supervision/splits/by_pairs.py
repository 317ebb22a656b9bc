"""Dealing paired rows into folds, so that a row is held out with all its pairs."""

from typing import NamedTuple

import numpy as np

from mxl_torch._inputs.arrays import Array
from mxl_torch.metric.supervision.splits.sizes import FOLDS, MOST, are_many_and_small
from mxl_torch.retrieval.duplicates.chains import chains, ties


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
